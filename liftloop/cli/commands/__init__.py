"""One module per command, or per family of commands, each with a `register(app)`.

Heavy imports stay inside the functions, so that `--help` is quick. A command's docstring is its
help text and its entry in docs/reference/cli.md, so its options are described by their `help`.
"""
