"""The study. Each folder imports only from those before it here.

control/ decides what happens next, analysis/ says what the trials show, and loop/ runs them.
"""
