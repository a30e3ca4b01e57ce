"""The lifecycle that every filter's node shares."""

from __future__ import annotations

import traceback
from typing import Any

from rcl_interfaces.msg import SetParametersResult
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn

from kf_fusion import parameters
from kf_fusion.errors import InputError
from kf_fusion.fusion.engine import Engine
from kf_fusion.ros import node_parameters, optional
from kf_fusion.ros.bond import ManagerBond
from kf_fusion.ros.monitor import Monitor
from kf_fusion.ros.pipeline import Pipeline
from kf_fusion.ros.services import Services


class _Configured:
    """All that `configure` makes and `cleanup` takes away."""

    def __init__(self, node: Any, engine: Engine) -> None:
        self.engine = engine
        self.pipeline = Pipeline(node, engine)
        self.services = Services(node, engine, lambda: self.pipeline.active)
        self.monitor = Monitor(node, engine, self.pipeline)

    def destroy(self, node: Any) -> None:
        self.pipeline.active = False
        node.destroy_timer(self.monitor.timer)
        for subscription in (*self.pipeline.subscriptions, self.services.subscription):
            node.destroy_subscription(subscription)
        for service in self.services.services:
            node.destroy_service(service)
        for publisher in (*self.pipeline.publishers.values(), self.monitor.publisher):
            node.destroy_lifecycle_publisher(publisher)


class _FusionNode(LifecycleNode):
    _FILTER: str

    def __init__(self, node_name: str | None = None, **options: Any) -> None:
        super().__init__(node_name or f"{self._FILTER}_node", **options)
        self._configured: _Configured | None = None
        self._bond = ManagerBond(self)
        node_parameters.declare(self)
        self.add_on_set_parameters_callback(self._change_parameters)
        for warning in node_parameters.misplaced_blocks(self, options.get("cli_args") or ()):
            self.get_logger().warning(warning)
        for absence in optional.absences():
            self.get_logger().info(absence)
        if self.get_parameter("autostart").value is False:
            self.get_logger().info("autostart is false: waiting to be configured and activated")
        elif self.trigger_configure() == TransitionCallbackReturn.SUCCESS:
            self.trigger_activate()

    def _change_parameters(self, changes: list[Any]) -> Any:
        values = {
            change.name: change.value for change in changes if change.name in parameters.DEFINITIONS
        }
        try:
            if self._configured is None:
                for name, value in values.items():
                    parameters.check(name, value)
            else:
                self._configured.engine.set_parameters(values)
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    def on_configure(self, state: Any) -> Any:
        log = self.get_logger()
        try:
            engine = Engine(
                self._FILTER, node_parameters.read(self), announce=lambda text: log.info(text)
            )
            self._configured = _Configured(self, engine)
        except Exception as error:  # rclpy would swallow it
            log.error(
                "cannot configure: "
                f"{error if isinstance(error, InputError) else traceback.format_exc()}"
            )
            return TransitionCallbackReturn.FAILURE
        inputs = sorted(self._configured.pipeline.inputs.items())
        log.info("inputs: " + ", ".join(f"{role.label} on {s.topic_name}" for role, s in inputs))
        return super().on_configure(state)

    def on_activate(self, state: Any) -> Any:
        assert self._configured is not None
        self._configured.pipeline.active = True
        self._configured.monitor.restart()
        self._bond.form()
        self.get_logger().info("active")
        return super().on_activate(state)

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

    def on_cleanup(self, state: Any) -> Any:
        self._release()
        return super().on_cleanup(state)

    def on_shutdown(self, state: Any) -> Any:
        self._release()
        return super().on_shutdown(state)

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
