"""Linear precoders."""

from vp_sionna.layers.precoder import Precoder, built_in


@built_in("mmse")
class MMSEPrecoder(Precoder):
    r"""Linear MMSE precoding, which is also called regularised zero forcing (RZF).

    .. math::

        W = h^H (h h^H + \alpha I)^{-1}, \qquad \gamma = \operatorname{tr}(W W^H),
        \qquad x = W s / \sqrt{\gamma}

    Gamma is the mean power over the data, so x has a power of 1 on average. Unlike Sionna's
    `rzf_precoder`, this layer scales all users' beams by one factor. The receivers take no modulo.
    The options `ordering` and `reduction` have no effect, and the layer warns if you set them.

    Source: Equations (1) to (4) of Mohaisen and Chang, "Fixed-complexity Sphere Encoder for
    Multi-user MIMO Systems", Journal of Communications and Networks.

    Example:
        >>> x, gamma = MMSEPrecoder()(s=[0.707 + 0.707j], h=[[1 + 0j]], no=1.0)
        >>> round(float(gamma), 6)
        0.25
    """

    modulo = False
    _filters_only = True


@built_in("zf")
class ZFPrecoder(MMSEPrecoder):
    r"""Zero forcing (ZF), which inverts the channel.

    .. math::

        W = h^H (h h^H)^{-1}, \qquad \gamma = \operatorname{tr}\big((h h^H)^{-1}\big),
        \qquad x = W s / \sqrt{\gamma}

    This is `MMSEPrecoder` without regularisation. The options `regularization`, `ordering` and
    `reduction` have no effect, and the layer warns if you set them.

    Source: Equations (1) and (2) of Mohaisen and Chang, "Fixed-complexity Sphere Encoder for
    Multi-user MIMO Systems", Journal of Communications and Networks.

    Example:
        >>> x, gamma = ZFPrecoder()(s=[0.707 + 0.707j], h=[[0.5 + 0j]], no=1.0)
        >>> round(float(gamma), 6)
        4.0
    """

    def __init__(self, **shared: object) -> None:
        super().__init__(**{"regularization": 0.0, **shared})
        self.regularization = 0.0
