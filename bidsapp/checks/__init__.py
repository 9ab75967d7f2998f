"""Every check, declared once: its limits, its message, its remedy and the measures that it voids.

There is a table for each method and reader. They import no numerical library, since the stages'
declarations import them.
"""

from bidsapp.checks._check import Check as Check
from bidsapp.checks._check import Checks as Checks
from bidsapp.checks._check import Finding as Finding
from bidsapp.checks._check import Measures as Measures
