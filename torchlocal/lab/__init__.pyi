from .calibration import Calibration as Calibration
from .calibration import calibrate as calibrate
from .refining import Refinement as Refinement
from .run import Run as Run
from .run import learn as learn
from .run import open as open
