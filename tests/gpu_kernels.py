"""What TensorFlow's kernel registry says a GPU would do with a traced graph."""

import functools

import tensorflow as tf
from tensorflow.python.framework import kernels

# A tensor with more entries than this, or with an unknown size, counts as batch-sized.
LARGEST_SMALL_TENSOR = 128


@functools.cache
def registered(op_type):
    return list(kernels.get_registered_kernels_for_op(op_type).kernel)


def operations(graph):
    """Those that the results of `graph` need, and those of their loops, branches and calls."""
    needed = {x.op for x in graph.outputs} | set(graph.control_outputs)
    for op in reversed(graph.get_operations()):
        if op not in needed:
            continue
        needed.update(x.op for x in op.inputs)
        yield op
        for name in ("_body_graph", "_cond_graph", "_true_graph", "_false_graph"):
            if body := getattr(op, name, None):
                yield from operations(body)
        if op.type == "PartitionedCall":
            yield from operations(graph._get_function(op.get_attr("f").name).graph)


def gpu_kernel(node):
    """The kernel that a GPU runs for `node`, or None."""

    def accepts(constraint):
        value = node.attr[constraint.name]
        return set(value.list.type or [value.type]) <= set(constraint.allowed_values.list.type)

    for device in "GPU", "DEFAULT":
        for kernel in registered(node.op):
            if kernel.device_type == device and all(map(accepts, kernel.constraint)):
                return kernel
    return None


def has_xla_kernel(node):
    """XLA registers its kernels for a GPU under a device of its own."""
    devices = {kernel.device_type for kernel in registered(node.op)}
    return node.op == "Const" or bool(devices & {"XLA_GPU_JIT", "DEFAULT"})


def by_argument(arguments, tensors, node):
    """Each of an op's inputs or outputs with the name of its argument, which may be a list."""
    names = []
    for argument in arguments:
        count = 1
        if argument.number_attr:
            count = node.attr[argument.number_attr].i
        elif argument.type_list_attr:
            count = len(node.attr[argument.type_list_attr].list.type)
        names += [argument.name] * count
    return zip(names, tensors, strict=True)


def is_batch_sized(tensor):
    if tensor.dtype in (tf.resource, tf.variant, tf.string) or tensor.op.type == "Const":
        return False
    if tensor.shape.rank is None:  # A loop's condition has such stand-ins for what it ignores.
        return tensor.op.type != "Placeholder"
    size = tensor.shape.num_elements()
    return size is None or size > LARGEST_SMALL_TENSOR


def on_the_host(graph):
    """The op, argument and type of each batch-sized tensor that a GPU keeps on the host."""
    found = set()
    for op in operations(graph):
        node = op.node_def
        kernel = gpu_kernel(node)
        inputs = by_argument(op.op_def.input_arg, op.inputs, node)
        outputs = by_argument(op.op_def.output_arg, op.outputs, node)
        for name, tensor in [*inputs, *outputs]:
            # A loop becomes Switch and Merge ops, and a graph's ends become _Arg and _Retval.
            is_passed = "While" in op.type or op.type in ("Placeholder", "Identity")
            is_host = kernel is None or name in kernel.host_memory_arg
            if is_batch_sized(tensor) and (is_host or (is_passed and tensor.dtype == tf.int32)):
                found.add((op.type, name, tensor.dtype.name))
    return found
