"""Change of the brain between one person's T1-weighted scans."""

from bidsapp.methods.change._identity import group_by_person as group_by_person
from bidsapp.methods.change._pipeline import ChangeSettings, measure_change
from bidsapp.methods.change._result import ChangeResult, VisitFit
from bidsapp.methods.change._trajectory import Trajectory as Trajectory
from bidsapp.methods.change._trajectory import VisitMeasures as VisitMeasures
from bidsapp.methods.change._visit import Visit

__all__ = ["ChangeResult", "ChangeSettings", "Visit", "VisitFit", "measure_change"]
