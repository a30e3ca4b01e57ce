"""The lifecycle that every filter's node shares."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rcl_interfaces.msg import SetParametersResult
from rclpy.lifecycle import TransitionCallbackReturn

from kf_fusion import parameters
from kf_fusion.errors import InputError
from kf_fusion.fusion.engine import Engine, core_of
from kf_fusion.jit import compiler
from kf_fusion.ros import node_parameters, optional
from kf_fusion.ros.alarm import Alarm
from kf_fusion.ros.bond import ManagerBond
from kf_fusion.ros.guard import GuardedNode, transition
from kf_fusion.ros.monitor import Monitor
from kf_fusion.ros.pipeline import Pipeline
from kf_fusion.ros.services import Services
from kf_fusion.ros.state_keeper import StateKeeper


class _Configured:
    """All that `configure` makes and `cleanup` takes away."""

    def __init__(self, node: Any, engine: Engine) -> None:
        self.engine = engine
        self.pipeline = Pipeline(node, engine)
        self.keeper = None
        if core_of(engine).parameters["state_file"]:
            self.keeper = StateKeeper(node, core_of(engine))
            self.pipeline.review_map()
        self.services = Services(node, engine, self.pipeline, self.keeper)
        self.monitor = Monitor(node, engine, self.pipeline, self.keeper, self.services.follow_datum)

    def destroy(self, node: Any) -> None:
        if self.keeper is not None:
            self.keeper.destroy()
        self.pipeline.destroy()
        self.services.destroy()
        node.destroy_timer(self.monitor.timer)
        node.destroy_lifecycle_publisher(self.monitor.publisher)


class _FusionNode(GuardedNode):
    _FILTER: str
    _declarations: node_parameters.Declarations | None = None  # rclpy sets some before ours exist

    def __init__(self, node_name: str | None = None, **options: Any) -> None:
        super().__init__(node_name or f"{self._FILTER}_node", **options)
        self._configured: _Configured | None = None
        self._bond, self.alarm = ManagerBond(self), Alarm(self)
        self._declarations = node_parameters.Declarations(self)
        self.add_on_set_parameters_callback(self._change_parameters)
        self._files = node_parameters.parameter_files(options.get("cli_args") or ())
        for warning in node_parameters.misplaced_blocks(self, self._files):
            self.get_logger().warning(warning)
        for absence in optional.absences():
            self.get_logger().info(absence)
        if self.get_parameter("autostart").value is False:
            self.get_logger().info("autostart is false: waiting to be configured and activated")
        elif self.trigger_configure() == TransitionCallbackReturn.SUCCESS:
            self.trigger_activate()

    def _set(self, setter: Callable[[Any], Any], changes: Any) -> Any:
        """Keep the extra inputs' parameters declared. Humble has no callback for after a change."""
        if self._declarations is None or self._configured is not None:
            return setter(changes)
        self._declarations.admit(change.name for change in changes)
        try:
            return setter(changes)
        finally:
            self._declarations.follow_extras()

    def set_parameters(self, parameter_list: Any) -> Any:
        return self._set(super().set_parameters, parameter_list)

    def set_parameters_atomically(self, parameter_list: Any) -> Any:
        return self._set(super().set_parameters_atomically, parameter_list)

    def _change_parameters(self, changes: list[Any]) -> Any:
        assert self._declarations is not None
        values = {} if self._declarations.busy else self._declarations.ours(changes)
        try:
            if self._configured is None:
                for name, value in values.items():
                    parameters.check(name, value, self._declarations.known)
            else:
                self._configured.engine.set_parameters(values)
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    @transition
    def on_configure(self, state: Any) -> Any:
        log = self.get_logger()
        assert self._declarations is not None
        values = self._declarations.read(self._files)
        with compiler.in_background():
            engine = Engine(self._FILTER, values, announce=lambda text: log.info(text))
        self._configured = _Configured(self, engine)
        inputs = sorted(self._configured.pipeline.inputs.items())
        log.info("inputs: " + ", ".join(f"{each.label} on {topic.name}" for each, topic in inputs))
        return super().on_configure(state)

    @transition
    def on_activate(self, state: Any) -> Any:
        assert self._configured is not None
        self._configured.pipeline.active = True
        self._configured.pipeline.follow_graph()
        self._configured.monitor.restart()
        self._bond.form()
        self.get_logger().info("active")
        return super().on_activate(state)

    @transition
    def on_deactivate(self, state: Any) -> Any:
        assert self._configured is not None
        self._configured.pipeline.active = False
        self._bond.dissolve()
        return super().on_deactivate(state)

    def _release(self) -> None:
        self._bond.dissolve()
        if self._configured is not None:
            self._configured.destroy(self)
            self._configured = None

    @transition
    def on_cleanup(self, state: Any) -> Any:
        self._release()
        return super().on_cleanup(state)

    @transition
    def on_shutdown(self, state: Any) -> Any:
        self._release()
        return super().on_shutdown(state)

    @transition
    def on_error(self, state: Any) -> Any:
        self._release()
        return super().on_error(state)

    def destroy_node(self) -> None:
        self._release()
        super().destroy_node()


class ComplementaryNode(_FusionNode):
    """Fixed gains: the cheapest, for orientation and a rough position."""

    _FILTER = "complementary"


class EkfNode(_FusionNode):
    """The inertial navigation filter with a quaternion in its state."""

    _FILTER = "ekf"


class EskfNode(_FusionNode):
    """The inertial navigation filter in error-state form: the one to start with."""

    _FILTER = "eskf"


class UkfNode(_FusionNode):
    """The inertial navigation filter through sigma points."""

    _FILTER = "ukf"


class MekfNode(_FusionNode):
    """A spacecraft's attitude from a gyroscope and a star tracker."""

    _FILTER = "mekf"
