"""Draw the manual's figures from its own code: python docs/draw_figures.py"""

import re
from pathlib import Path

from matplotlib import pyplot

HERE = Path(__file__).parent
pyplot.rcParams["figure.figsize"] = 6.4, 3.2
for page, dpi in ("tutorial", 100), ("vectors", 70):
    exec("\n".join(re.findall(r"```python\n(.*?)```", (HERE / f"{page}.md").read_text(), re.S)), {})
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(HERE / "figures" / f"{page}-{number}.png", dpi=dpi)
    pyplot.close("all")
