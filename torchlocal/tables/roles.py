"""The names that people and trackers give to columns."""

import re
import unicodedata

from .units import split_unit

TIME = {"time", "t", "times", "timestamp", "elapsed", "elapsedtime", "positiont", "zeit", "temps"}
FRAMES = {"frame", "frames", "framenumber", "frameno", "frameindex", "slice", "step", "timestep"}
INDEX = {"", "index", "unnamed0", "row", "sample"}
TRACK = {"track", "trackid", "trackno", "tracknumber", "trajectory", "particle", "particleid"}
IDENTITY = {"id", "label", "name", "cell", "object", "objectid", "defect", "bead"}
POSITION = {"position", "pos", "bead", "beadposition", "target", "measured", "displacement"}
X = {"x", "positionx", "xposition", "posx", "xpos", "centroidx", "xcentroid", "xm"}
Y = {"y", "positiony", "yposition", "posy", "ypos", "centroidy", "ycentroid", "ym"}
CLOCKS = TIME | FRAMES
KNOWN = CLOCKS | TRACK | POSITION | X | Y


def key(name: str) -> str:
    """`name` without case, spaces and punctuation, for comparing."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def count_known(cells: list[str], names: set[str] = KNOWN) -> int:
    """How many of the first `cells` of a header row hold one of `names`, with or without a unit."""
    return sum(key(split_unit(cell)[0]) in names for cell in cells[:100])
