"""The ``pdode`` command: argument parsing and printing. Each command imports what it needs when it runs."""
