"""Analyses: each names the views that it needs, round by round, and turns their totals into results.

An analysis is a generator (see `views.Analysis`) and knows no network. `run.Run` drives all of a plan's
analyses together; `site.SiteRows` computes their views from one site's rows.
"""
