"""Import this before esat, which imports Python's editor IDLE and never uses it.

Debian's Python comes without IDLE.
"""

import sys
from unittest.mock import MagicMock

sys.modules["idlelib"] = sys.modules["idlelib.textview"] = MagicMock()
