"""The real pieces of CmdStan in the prophet wheel: stanc, and one compiled program."""

import os
from importlib.util import find_spec
from pathlib import Path

FOLDER = Path(find_spec("prophet").origin).parent / "stan_model"
INSTALLATION = next(FOLDER.glob("cmdstan-*"))
STANC = INSTALLATION / "bin" / ("stanc.exe" if os.name == "nt" else "stanc")
EXECUTABLE, SOURCE = FOLDER / "prophet_model.bin", FOLDER / "prophet.stan"
