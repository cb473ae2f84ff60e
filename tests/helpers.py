import vp_sionna as vp

SMALL = {"num_users": 2, "mode": "graph", "batch_size": 500, "progress": False}


def small_sweep(precoders="fse", snr_db=(6, 18), **options):
    return vp.sweep(precoders, snr_db, **{**SMALL, **options})


def tallies(results):
    return {row.key: row.tally for row in results.rows}
