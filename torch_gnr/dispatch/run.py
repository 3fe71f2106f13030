"""All that an optimizer keeps from step to step beside `Optimizer.state`."""

from ..closure.known import ClosureKnowledge
from ..full_batch.stepper import FullBatchStepper
from ..layout import Layout
from ..mini_batch.closures import MiniBatchClosureStepper
from ..mini_batch.stepper import MiniBatchStepper
from ..options import Options
from ..report import Step
from .detector import StochasticityDetector


class Run:
    """The two steppers, and what earlier steps have shown about the closure."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.detector = StochasticityDetector()
        self.known = ClosureKnowledge(options.process_group)
        self.full_batch = FullBatchStepper(options, options.gamma)
        metric = options.metric if isinstance(options.metric, str) else "auto"
        self.mini_batch = MiniBatchStepper(metric, options.gamma)
        self.mini_batch_closures = MiniBatchClosureStepper(self.mini_batch)
        # The parameters as one flat vector, kept from the last step that needed them so.
        self.layout: Layout | None = None

    def record(self, step: Step) -> None:
        """Count a step, and let the stepper that did not take it forget what no longer holds."""
        if not step.is_from_mini_batch_stepper:
            self.mini_batch_closures.forget_last_step()
        elif self.layout is not None or self.full_batch.has_state:
            self.full_batch = FullBatchStepper(self.options, self.full_batch.state.gamma)
            self.layout = None
        self.detector.record_step(step)
