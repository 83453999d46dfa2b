"""The scorecard: cheap campaigns with exact answers, which show whether a change made things worse.

`make score` runs it. docs/scorecard.md says how to read it.
"""
