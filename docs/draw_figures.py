"""Draw the manual's figures from its own code: python docs/draw_figures.py [PAGE ...]"""

import re
import sys
from pathlib import Path

from matplotlib import pyplot

HERE = Path(__file__).parent
pyplot.rcParams["figure.figsize"] = 6.4, 3.2
PAGES = {
    "tutorial": 100,
    "tutorial-gradient": 80,
    "tutorial-variance": 90,
    "tutorial-mcmc": 80,
    "vectors": 70,
}
for page in sys.argv[1:] or PAGES:
    exec("\n".join(re.findall(r"```python\n(.*?)```", (HERE / f"{page}.md").read_text(), re.S)), {})
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(HERE / "figures" / f"{page}-{number}.png", dpi=PAGES[page])
    pyplot.close("all")
