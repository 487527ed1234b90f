"""Races by verdicts and evaluations, whose results do not depend on the machine's speed."""
