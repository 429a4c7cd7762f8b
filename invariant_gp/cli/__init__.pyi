from . import arguments as arguments
from . import bands as bands
from . import findings as findings
from . import output as output
from . import searching as searching
from . import trials as trials
from .application import app as app
from .application import main as main
