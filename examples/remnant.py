"""A planned search of a young supernova remnant, from its age to upper limits."""

import jax
import numpy as np

import jaxcgw as cgw

jax.config.update("jax_enable_x64", True)

START, DAYS, AGE, KILOPARSECS = 1238166018, 20, 330 * 3.156e7, 3.4
star = cgw.Source.from_equatorial(50.0, ra=6.124, dec=1.026, ref_time=START + DAYS * 43200)

network = [cgw.Observation.from_gps(name, START, DAYS * 86400, noise_asd=1e-23) for name in ("H1", "L1")]
hanford, livingston = cgw.simulate((), network, f_min=49.9, f_max=50.15)
data = hanford.replace(bins=hanford.bins + 2e-21 * (hanford.frequencies == 50.03)), livingston
lines = {"H1": np.array([[50.0299, 50.0301]])}

costs = {"transform": 1.7e-8, "sum": 2e-10, "demodulation": 3e-9, "row": 2e-6, "start": 25}
for job, f0 in enumerate([(50.0, 50.025), (50.025, 50.05)]):
    space = cgw.Space(star, f0=f0, fdot=(-f0[1] / AGE, 0), fddot=(0, 5 * f0[1] / AGE**2))
    plan = cgw.plan_search(space, data, 27, costs=costs)
    cgw.write_candidates(cgw.search(data, plan=plan, lines=lines, keep=3), f"job-{job}.csv")
    print(f"{f0[0]:.3f} Hz: planned for a depth of {plan.depth:.1f}")

found = cgw.read_candidates("job-*.csv")
survivors = [one for one in found if one.false_alarm < 0.01 and not (one.on_line or one.one_detector)]
print(f"{len(survivors)} candidates survive")

limits = cgw.upper_limits(found, data, band=0.025)
for f0, h0, ellipticity in zip(limits.f_min, limits.h0, limits.ellipticity(KILOPARSECS), strict=True):
    print(f"{f0:.3f} Hz: h0 < {h0:.1e}, ellipticity < {ellipticity:.1e}")
cgw.plot.save_figure(cgw.plot.limits(limits, distance=KILOPARSECS), "limits.png")
