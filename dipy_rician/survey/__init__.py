"""The survey, which repairs a scan and chooses the fit's options before sampling starts.

steps.py lists the steps in their order, state.py holds what they share, and pilot.py makes the
quick fit that most of them examine. The other files hold one step or one method each.
"""
