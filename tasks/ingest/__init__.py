"""Finds a round's rows in the sources and stores a typed copy of them.

`reading.ingest` does so for one source. `arrival.choose_inputs` then decides whether the round
goes on those rows, on the ones that it stored before, or must wait.
"""
