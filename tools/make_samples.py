"""Write sample_data/ from the simulator."""

from pathlib import Path

import clearstack as cs
from clearstack.quality.simulate import SAMPLES

for name, make in SAMPLES.items():
    cs.write(Path(__file__).parents[1] / "sample_data" / f"{name}.tif", make(), overwrite=True)
