"""The `torch.nn.Module` behind `to_torch`."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf
import torch

_ALIGNMENT = 64  # TensorFlow aborts the process on a buffer that is aligned to less.


class TorchLayer(torch.nn.Module):
    """Runs a Keras layer on PyTorch tensors."""

    def __init__(self, layer: Any) -> None:
        super().__init__()
        self.layer = layer
        self.weights = torch.nn.ParameterList(
            torch.tensor(weight.numpy()) for weight in layer.trainable_weights
        )

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self._run(self.layer, args, kwargs)

    def precode(self, *args: Any, **kwargs: Any) -> Any:
        """The layer's `precode`."""
        return self._run(self.layer.precode, args, kwargs)

    def _run(self, method: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
        values = tf.nest.flatten((args, kwargs))
        tensors = [value for value in values if isinstance(value, torch.Tensor)]
        variables = [weight.value for weight in self.layer.trainable_weights]
        if len(variables) != len(self.weights):
            raise ValueError(
                f"{self.layer.name} has made weights since to_torch; build the layer before that"
            )
        for variable, weight in zip(variables, self.weights):
            variable.assign(_to_tensorflow(weight))
        outputs = []

        def function(inputs: list[tf.Tensor]) -> list[tf.Tensor]:
            given = iter(inputs)
            flat = [next(given) if isinstance(x, torch.Tensor) else x for x in values]
            positional, named = tf.nest.pack_sequence_as((args, kwargs), flat)
            outputs.append(method(*positional, **named))
            return tf.nest.flatten(outputs[0])

        # A scalar such as `no` may stay on the CPU while the signals are on a GPU.
        device = (
            max(tensors, key=lambda x: x.device.type != "cpu").device
            if tensors
            else torch.device("cpu")
        )
        with tf.device(_device_name(device)):
            sources = [*tensors, *self.weights]
            is_taped = torch.is_grad_enabled() and any(x.requires_grad for x in sources)
            results = _Bridge.apply(function, variables, device, is_taped, *sources)
        return tf.nest.pack_sequence_as(outputs[0], list(results))


class _Bridge(torch.autograd.Function):
    """Both libraries take dL/dRe + i dL/dIm as the gradient of a complex value."""

    @staticmethod
    def forward(
        ctx: Any, function: Callable, variables: list, device: Any, is_taped: bool, *sources: Any
    ) -> tuple[torch.Tensor, ...]:
        inputs = [_to_tensorflow(x) for x in sources[: len(sources) - len(variables)]]
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
            for source, own in zip(sources, [*inputs, *variables]):
                if is_taped and source.requires_grad:
                    tape.watch(own)
            outputs = function(inputs)
        results = tuple(_to_torch(output).to(device) for output in outputs)
        ctx.tape, ctx.inputs, ctx.outputs, ctx.device = tape, [*inputs, *variables], outputs, device
        # The tape shares this memory, so PyTorch must notice if it is changed in place.
        ctx.save_for_backward(*sources, *results)
        ctx.set_materialize_grads(False)
        return results

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Any) -> tuple[Any, ...]:
        sources = ctx.saved_tensors[: len(ctx.inputs)]
        used = [(y, _to_tensorflow(g)) for y, g in zip(ctx.outputs, gradients) if g is not None]
        wanted = [own for own, source in zip(ctx.inputs, sources) if source.requires_grad]
        with tf.device(_device_name(ctx.device)):
            found = iter(ctx.tape.gradient([y for y, _ in used], wanted, [g for _, g in used]))
        results = [None] * 4
        for source in sources:
            gradient = next(found) if source.requires_grad else None
            results.append(gradient if gradient is None else _to_torch(gradient).to(source.device))
        return tuple(results)


def _device_name(device: torch.device) -> str:
    """TensorFlow's name for `device`, if it sees it."""
    if device.type == "cpu":
        return "/CPU:0"
    gpus = tf.config.list_logical_devices("GPU")
    if device.type != "cuda" or (device.index or 0) >= len(gpus):
        raise ValueError(
            f"a tensor is on {device}, which TensorFlow cannot see (it has {len(gpus)} GPUs); move "
            'it with .cpu(), or for a CUDA device run: pip install "tensorflow[and-cuda]"'
        )
    return f"/GPU:{device.index or 0}"


def _to_tensorflow(tensor: torch.Tensor) -> tf.Tensor:
    _device_name(tensor.device)
    tensor = tensor.detach().resolve_conj().resolve_neg().contiguous()
    if tensor.data_ptr() % _ALIGNMENT:
        tensor = tensor.clone()
    if tensor.is_cuda:
        torch.cuda.current_stream(tensor.device).synchronize()  # TensorFlow has its own stream.
    # An axis of size 1 may have any stride in PyTorch, and TensorFlow refuses most of them.
    flat = tf.experimental.dlpack.from_dlpack(torch.utils.dlpack.to_dlpack(tensor.view(-1)))
    return tf.reshape(flat, tuple(tensor.shape))


def _to_torch(tensor: Any) -> torch.Tensor:
    return torch.utils.dlpack.from_dlpack(
        tf.experimental.dlpack.to_dlpack(tf.convert_to_tensor(tensor))
    )
