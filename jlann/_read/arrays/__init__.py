"""Binary files of plain arrays, which are left on disk and read by the slice."""
