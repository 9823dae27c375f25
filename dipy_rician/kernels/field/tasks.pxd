"""A queue by which threads share a sweep, without returning to Python between its parts.

A sweep has rounds, in each of which the colours take turns, and a turn can be shorter than a thread
takes to wake. sampling/field/repeats.py cuts the turns into tasks. Threads claim those in order, so
a thread only ever waits for tasks that are under way, and never for a thread that has yet to start.
"""


cdef extern from "<sched.h>" nogil:
    int sched_yield()

cdef extern from * nogil:
    const int ACQUIRE "__ATOMIC_ACQUIRE"
    const int RELEASE "__ATOMIC_RELEASE"
    int atomic_add "__atomic_fetch_add"(int* counter, int step, int order)
    int atomic_load "__atomic_load_n"(const int* counter, int order)


cdef struct Task:
    int first, end          # the range of groups to update
    int after               # how many tasks must be done before it: all of earlier turns
    int recording           # whether this is the last update of its groups in the sweep


cdef struct Progress:
    int claimed, done       # counts of tasks, which all threads share


cdef inline const Task* claim_task(
    Progress* progress, const Task* tasks, int n, const bint* stop
) noexcept nogil:
    """Claim the next of `n` tasks, and return it once it may begin.

    Returns NULL if none is left, or if the fit is stopped.
    """
    cdef int i = atomic_add(&progress.claimed, 1, ACQUIRE)
    if i >= n:
        return NULL
    while atomic_load(&progress.done, ACQUIRE) < tasks[i].after and not stop[0]:
        sched_yield()
    return NULL if stop[0] else &tasks[i]


cdef inline void report_done(Progress* progress) noexcept nogil:
    """Count a task as done, and publish its writes to the threads that wait for it."""
    atomic_add(&progress.done, 1, RELEASE)
