"""The kinds of misfit other than least squares. Each is a change to r and J, compiled when it is first used."""
