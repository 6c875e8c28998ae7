"""One module for each command, with `add_arguments(parser)` and `run(args)`.

Its docstring and its `EXAMPLES` go into --help.
"""
