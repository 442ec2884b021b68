"""The names that people and trackers give to columns."""

import re
import unicodedata

TIME = {"time", "t", "times", "timestamp", "elapsed", "elapsedtime", "positiont", "zeit", "temps"}
FRAMES = {"frame", "frames", "framenumber", "frameno", "frameindex", "slice", "step", "timestep"}
INDEX = {"", "index", "unnamed0", "row", "sample", "no"}
TRACK = {"track", "trackid", "trackno", "tracknumber", "trajectory", "particle", "particleid"}
IDENTITY = {"id", "label", "name", "cell", "object", "objectid", "defect", "bead"}
POSITION = {"position", "pos", "bead", "beadposition", "target", "measured", "displacement"}
X = {"x", "positionx", "xposition", "posx", "xpos", "centroidx", "xcentroid", "xm"}
Y = {"y", "positiony", "yposition", "posy", "ypos", "centroidy", "ycentroid", "ym"}
KNOWN = TIME | FRAMES | TRACK | POSITION | X | Y


def key(name: str) -> str:
    """`name` without case, spaces and punctuation, for comparing."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())
