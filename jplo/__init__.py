from jplo._foundations.function import Function
from jplo._foundations.metrics import fidelity, relative_error
from jplo._foundations.structured import CodedDiffraction, Kronecker
from jplo._foundations.solution import Status
from jplo._methods.factored.method import Factored
from jplo._methods.lifted.fast import Lifted
from jplo._methods.lifted.paper import Paper
from jplo._solve.api import solve
