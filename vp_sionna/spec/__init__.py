"""What can be asked for: links, precoder options, measures and limits. Free of TensorFlow."""
