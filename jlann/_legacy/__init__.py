"""Files of formats 1 and 2, adapted as they are opened so that the rest of jlann sees only the present format."""

from jlann._legacy.arrays import upgrade

__all__ = ["upgrade"]
