"""The version of bayesfert, which the build reads too."""

__version__ = "0.2.0"
#: Raise this when a correction changes estimates, so that resumed runs do not mix old and new ones unannounced.
LIKELIHOOD_REVISION = 2
