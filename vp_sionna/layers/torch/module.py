"""The `torch.nn.Module` behind `to_torch`."""

import functools
import inspect
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import keras
import tensorflow as tf
import torch
from torch.autograd.function import FunctionCtx
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)
from torch.utils.weak import WeakTensorKeyDictionary

Outputs: TypeAlias = torch.Tensor | tuple[torch.Tensor, ...]

_ALIGNMENT = 64  # TensorFlow aborts the process on a buffer that is aligned to less.
_CPU = torch.device("cpu")
# What `constellation.mark` notes. As an attribute it would make saved tensors unsafe to load.
_marks = WeakTensorKeyDictionary()
# By the id of the Keras weight, so that modules with a layer in common have its tensors in common.
_shared_weights: weakref.WeakValueDictionary[int, "_SharedWeight"] = weakref.WeakValueDictionary()


class _SharedWeight:
    """A Keras weight and a PyTorch tensor with one value.

    On the CPU the weight lives in the tensor's memory, and so sees changes in place at once.
    TensorFlow itself never writes there: it moves to new memory, and `reconcile` follows it.
    """

    def __init__(self, weight: keras.Variable, tensor: torch.Tensor) -> None:
        self.weight, self.variable, self.tensor = weight, weight.value, tensor
        self.dtype = getattr(torch, weight.dtype)
        self._lend()
        _shared_weights[id(weight)] = self
        weight.assign = functools.partial(_assign_and_follow, weight)

    def reconcile(self, weight_has_changed: bool = False) -> None:
        with torch.inference_mode(False):
            value = _to_torch(self.variable, _CPU)
            if weight_has_changed or _bytes(value) not in (self.last, _bytes(self.lent)):
                # Not in place, as a tape may still need the old value.
                self.tensor.data = value.to(self.tensor.device, self.tensor.dtype)
        self._lend()

    def _lend(self) -> None:
        # The variable then shows `lent` if it shares that memory, and `last` if it took a copy.
        self.lent = self.tensor.detach().to("cpu", self.dtype)
        self.last = _bytes(self.lent)
        self.variable.assign(_to_tensorflow(self.lent))


def _assign_and_follow(weight: keras.Variable, value: tf.Tensor) -> tf.Tensor:
    assigned = type(weight).assign(weight, value)
    if tf.executing_eagerly() and (shared := _shared_weights.get(id(weight))):
        shared.reconcile(weight_has_changed=True)
    return assigned


def _reconcile_optimized(optimizer: torch.optim.Optimizer, *_: object) -> None:
    stepped = {id(tensor) for group in optimizer.param_groups for tensor in group["params"]}
    for shared in list(_shared_weights.values()):
        if id(shared.tensor) in stepped:
            shared.reconcile()


register_optimizer_step_pre_hook(_reconcile_optimized)
register_optimizer_step_post_hook(_reconcile_optimized)


class _Mode(keras.layers.Layer):
    """Keras hands `training` on to every layer that is called within this one."""

    def call(self, *, function: Callable[[], None], training: bool) -> None:
        function()


class TorchLayer(torch.nn.Module):
    """Runs a Keras layer on PyTorch tensors."""

    _version = 2  # A state_dict of version 1 has no non-trainable weights.

    def __init__(self, layer: keras.layers.Layer) -> None:
        super().__init__()
        self.layer = layer
        self.weights = torch.nn.ParameterList()
        self._start_sharing()

    def forward(self, *args: object, **kwargs: object) -> Outputs:
        return self._run(self.layer, args, kwargs)

    def precode(self, *args: object, **kwargs: object) -> Outputs:
        """Call the layer's `precode`."""
        if "training" in list(inspect.signature(self.layer.precode).parameters)[len(args) :]:
            kwargs.setdefault("training", self.training)
        return self._run(self.layer.precode, args, kwargs)

    # Each way to the weights first catches up with Keras's optimisers and with graphs.

    def __getattr__(self, name: str) -> torch.Tensor | torch.nn.Module:
        if name in vars(self).get("_buffers", ()) or name == "weights":
            self._reconcile()
        return super().__getattr__(name)

    def named_modules(
        self, *args: object, **kwargs: object
    ) -> Iterator[tuple[str, torch.nn.Module]]:
        self._reconcile()
        return super().named_modules(*args, **kwargs)

    def _save_to_state_dict(self, *args: object) -> None:
        self._reconcile()
        super()._save_to_state_dict(*args)

    def _load_from_state_dict(
        self, state: dict, prefix: str, metadata: dict, *args: object
    ) -> None:
        self._reconcile()
        if metadata.get("version", 1) < 2:
            for name, buffer in self._buffers.items():
                state.setdefault(prefix + name, buffer)
        super()._load_from_state_dict(state, prefix, metadata, *args)

    def __getstate__(self) -> dict[str, object]:
        self._reconcile()
        state = {k: v for k, v in super().__getstate__().items() if k not in ("_slots", "_mode")}
        return state | {"_trainable": [weight.trainable for weight in self.layer.weights]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for weight, is_trainable in zip(state["layer"].weights, state.pop("_trainable", ())):
            weight.trainable = is_trainable  # A copy of a frozen layer may not be frozen.
        super().__setstate__(state)
        self._start_sharing()

    @property
    def _parameters_in_order(self) -> torch.nn.ParameterList:
        """`weights`, without the reconciling."""
        return self._modules["weights"]

    def _start_sharing(self) -> None:
        self._mode = _Mode()
        self._slots: list[_Slot] = []
        parameters = self._parameters_in_order
        for number, weight in enumerate(self.layer.trainable_weights):
            if number == len(parameters):
                parameters.append(_tensor_for(weight, torch.nn.Parameter))
            self._slots.append(_Slot(weight, parameters._parameters, str(number)))
        self._share_buffers()
        if _after_loading not in self._load_state_dict_post_hooks.values():
            self.register_load_state_dict_post_hook(_after_loading)

    def _share_buffers(self) -> None:
        known = {id(slot.shared.weight) for slot in self._slots}
        for weight in self.layer.non_trainable_weights:
            if id(weight) not in known:
                name = f"non_trainable_{len(self._slots) - len(self._parameters_in_order)}"
                if name not in self._buffers:
                    self.register_buffer(name, _tensor_for(weight, torch.Tensor.detach))
                self._slots.append(_Slot(weight, self._buffers, name))

    def _reconcile(self) -> None:
        for slot in vars(self).get("_slots", ()):
            slot.reconcile()

    def _run(self, method: Callable, args: tuple, kwargs: dict[str, object]) -> Outputs:
        trained = self._slots[: len(self._parameters_in_order)]
        if [id(slot.shared.weight) for slot in trained] != [*map(id, self.layer.trainable_weights)]:
            raise ValueError(
                f"{self.layer.name} has made or frozen weights since to_torch; build and freeze "
                "the layer before that, or freeze the module with requires_grad_(False)"
            )
        # torch.func.functional_call puts other parameters in place for this one call.
        replaced = [(slot, slot.tensor) for slot in trained if slot.is_replaced]
        self._reconcile()
        try:
            return self._bridge(method, args, kwargs)
        finally:
            self._share_buffers()
            self._reconcile()
            for slot, tensor in replaced:
                slot.tensor = slot.shared.tensor = tensor
                slot.shared.reconcile()

    def _bridge(self, method: Callable, args: tuple, kwargs: dict[str, object]) -> Outputs:
        values = tf.nest.flatten((args, kwargs))
        tensors = [value for value in values if isinstance(value, torch.Tensor)]
        for slot in self._slots:
            if slot.tensor.dtype != slot.shared.dtype:
                raise TypeError(
                    f"{slot.shared.weight.path} is {slot.shared.weight.dtype} in the layer, but "
                    f"the module holds it as {slot.tensor.dtype}; convert the module back, and "
                    "give the layer's weights the type that you want"
                )
        outputs = []

        def function(inputs: list[tf.Tensor]) -> list[tf.Tensor]:
            for tensor, own in zip(tensors, inputs):
                if tensor in _marks:
                    own._vp_mark = _marks[tensor]
            given = iter(inputs)
            flat = [next(given) if isinstance(x, torch.Tensor) else x for x in values]
            positional, named = tf.nest.pack_sequence_as((args, kwargs), flat)
            self._mode(
                function=lambda: outputs.append(method(*positional, **named)),
                training=self.training,
            )
            return tf.nest.flatten(outputs[0])

        # A scalar such as `no` may stay on the CPU while the signals are on a GPU.
        device = next((x.device for x in tensors if x.device.type != "cpu"), _CPU)
        variables = [slot.shared.variable for slot in self._slots]
        sources = [*tensors, *(slot.tensor for slot in self._slots)]
        is_taped = torch.is_grad_enabled() and any(x.requires_grad for x in sources)
        with tf.device(_device_name(device)):
            results = _Bridge.apply(function, variables, device, is_taped, *sources)
        for output, result in zip(tf.nest.flatten(outputs[0]), results):
            if hasattr(output, "_vp_mark"):
                _marks[result] = output._vp_mark
        return tf.nest.pack_sequence_as(outputs[0], list(results))


class _Slot:
    """Where a module keeps a shared weight. PyTorch may put another tensor there at any time."""

    def __init__(self, weight: keras.Variable, holder: dict[str, torch.Tensor], name: str) -> None:
        self.holder, self.name, self.tensor = holder, name, holder[name]
        self.shared = _shared_weights.get(id(weight)) or _SharedWeight(weight, self.tensor)

    @property
    def is_replaced(self) -> bool:
        return self.holder[self.name] is not self.tensor

    def reconcile(self) -> None:
        if self.is_replaced:
            self.shared.reconcile()
            self.shared.tensor = self.holder[self.name]
        self.holder[self.name] = self.tensor = self.shared.tensor
        self.shared.reconcile()


def _after_loading(module: TorchLayer, _: object) -> None:
    module._reconcile()


def _tensor_for(
    weight: keras.Variable, make: Callable[[torch.Tensor], torch.Tensor]
) -> torch.Tensor:
    shared = _shared_weights.get(id(weight))
    if shared is None:
        return make(_to_torch(weight.value, _CPU))
    if isinstance(shared.tensor, torch.nn.Parameter) != (make is torch.nn.Parameter):
        shared.reconcile()
        shared.tensor = make(shared.tensor.detach())  # It has been frozen or thawed since.
    return shared.tensor


def _bytes(tensor: torch.Tensor) -> bytes:
    return tensor.contiguous().view(-1).view(torch.uint8).numpy().tobytes()


class _Bridge(torch.autograd.Function):
    """Both libraries take dL/dRe + i dL/dIm as the gradient of a complex value."""

    @staticmethod
    def forward(
        ctx: FunctionCtx,
        function: Callable,
        variables: list,
        device: torch.device,
        is_taped: bool,
        *sources: torch.Tensor,
    ) -> tuple[torch.Tensor, ...]:
        inputs = [_to_tensorflow(x) for x in sources[: len(sources) - len(variables)]]
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
            for source, own in zip(sources, [*inputs, *variables]):
                if is_taped and source.requires_grad:
                    tape.watch(own)
            outputs = function(inputs)
        ctx.tape, ctx.inputs, ctx.outputs, ctx.device = tape, [*inputs, *variables], outputs, device
        # The tape shares this memory, so PyTorch must notice if it is changed in place.
        ctx.save_for_backward(*sources)
        ctx.set_materialize_grads(False)
        passed_on = {} if is_taped else {id(own): x for own, x in zip(inputs, sources)}
        return tuple(
            passed_on[id(y)].detach() if id(y) in passed_on else _to_torch(y, device)
            for y in outputs
        )

    @staticmethod
    def backward(
        ctx: FunctionCtx, *gradients: torch.Tensor | None
    ) -> tuple[torch.Tensor | None, ...]:
        sources = ctx.saved_tensors
        used = [(y, _to_tensorflow(g)) for y, g in zip(ctx.outputs, gradients) if g is not None]
        wanted = [own for own, source in zip(ctx.inputs, sources) if source.requires_grad]
        with tf.device(_device_name(ctx.device)):
            found = iter(ctx.tape.gradient([y for y, _ in used], wanted, [g for _, g in used]))
        results = [None] * 4
        for source in sources:
            gradient = next(found) if source.requires_grad else None
            if gradient is not None:
                gradient = _FirstDerivative.apply(gradient, source.device, *sources, *gradients)
            results.append(gradient)
        return tuple(results)


class _FirstDerivative(torch.autograd.Function):
    """Ties a gradient to all that it depends on. Unconnected, its derivative would pass as zero."""

    @staticmethod
    def forward(
        ctx: FunctionCtx, gradient: tf.Tensor, device: torch.device, *_: object
    ) -> torch.Tensor:
        return _to_torch(gradient, device)

    @staticmethod
    def backward(ctx: FunctionCtx, *_: object) -> None:
        raise RuntimeError(
            "to_torch passes first derivatives only, and cannot differentiate twice; for second "
            "derivatives nest two tf.GradientTape around the layer itself"
        )


def _device_name(device: torch.device) -> str:
    """Return TensorFlow's name for `device`. DLPack needs both libraries to number GPUs alike."""
    if device.type == "cpu":
        return "/CPU:0"
    number, count = device.index or 0, len(tf.config.list_logical_devices("GPU"))
    seen = sorted(int(gpu.name.rsplit(":", 1)[1]) for gpu in tf.config.get_visible_devices("GPU"))
    if device.type != "cuda" or not seen:
        raise ValueError(
            f"a tensor is on {device}, which TensorFlow cannot see; move it with .cpu(), or in "
            'Sionna 2 set sionna.phy.config.device = "cpu" before you build any block'
        )
    if seen[number : number + 1] != [number] or (number > 0 and count != len(seen)):
        raise ValueError(
            f"a tensor is on {device}, which is not TensorFlow's GPU {number}: its {count} GPUs "
            f"are on CUDA's {seen}. Choose GPUs with the environment variable CUDA_VISIBLE_DEVICES "
            "in place of tf.config.set_visible_devices or logical devices, or move it with .cpu()"
        )
    return f"/GPU:{number}"


def _to_tensorflow(tensor: torch.Tensor) -> tf.Tensor:
    name = _device_name(tensor.device)
    tensor = tensor.detach().resolve_conj().resolve_neg().contiguous()
    if tensor.data_ptr() % _ALIGNMENT:
        tensor = tensor.clone()
    _wait_for(tensor.device)
    # An axis of size 1 may have any stride in PyTorch, and TensorFlow refuses most of them.
    flat = tf.experimental.dlpack.from_dlpack(torch.utils.dlpack.to_dlpack(tensor.view(-1)))
    with tf.device(name):
        return tf.reshape(flat, tuple(tensor.shape))


def _to_torch(tensor: tf.Tensor | tf.Variable, device: torch.device) -> torch.Tensor:
    """Return a copy, as TensorFlow may use the memory again for a constant or a weight."""
    with tf.device(_device_name(device)):
        capsule = tf.experimental.dlpack.to_dlpack(tf.identity(tf.convert_to_tensor(tensor)))
    view = torch.utils.dlpack.from_dlpack(capsule)
    copy = view.to(device, copy=True)
    _wait_for(device)
    return copy


def _wait_for(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.current_stream(device).synchronize()  # TensorFlow has its own stream.
