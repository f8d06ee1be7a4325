"""The one door: data, parameters, options and model are checked and converted here, for one curve or a million."""

import sys

from immopt.stored import version1

sys.modules.update({f"{__name__}.{name}": version1 for name in version1.MODULES})
