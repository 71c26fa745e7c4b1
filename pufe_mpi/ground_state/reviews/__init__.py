"""Reviews of a run, each of which may have another run take over with other choices."""
