"""Opening saved indexes of any type."""
