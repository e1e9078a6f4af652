"""Draw the tutorial's figures from its own code: python docs/draw_figures.py"""

import re
from pathlib import Path

from matplotlib import pyplot

HERE = Path(__file__).parent
pyplot.rcParams["figure.figsize"] = 6.4, 3.2
exec("\n".join(re.findall(r"```python\n(.*?)```", (HERE / "tutorial.md").read_text(), re.S)), {})
for number in pyplot.get_fignums():
    pyplot.figure(number).savefig(HERE / "figures" / f"tutorial-{number}.png", dpi=100)
