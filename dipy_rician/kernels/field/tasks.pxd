"""How threads share a sweep without returning to Python, which takes longer than a short round.

sampling/field/repeats.py lists the sweep's tasks. Threads claim them in order, so one that is late
holds up nobody, and a thread only ever waits for tasks that are under way.
"""


cdef extern from "<sched.h>" nogil:
    int sched_yield()

cdef extern from * nogil:
    const int ACQUIRE "__ATOMIC_ACQUIRE"
    const int RELEASE "__ATOMIC_RELEASE"
    int atomic_add "__atomic_fetch_add"(int* counter, int step, int order)
    int atomic_load "__atomic_load_n"(const int* counter, int order)


cdef struct Task:
    int first, end          # groups
    int after               # how many tasks must be done before it: those of earlier rounds
    int recording           # whether its round is the sweep's last for this colour


cdef struct Progress:
    int claimed, done       # tasks


cdef inline const Task* claim_task(
    Progress* progress, const Task* tasks, int n, const bint* stop
) noexcept nogil:
    """The next of `n` tasks, once it may begin. NULL if none is left, or the fit is stopped."""
    cdef int i = atomic_add(&progress.claimed, 1, ACQUIRE)
    if i >= n:
        return NULL
    while atomic_load(&progress.done, ACQUIRE) < tasks[i].after and not stop[0]:
        sched_yield()
    return NULL if stop[0] else &tasks[i]


cdef inline void report_done(Progress* progress) noexcept nogil:
    atomic_add(&progress.done, 1, RELEASE)
