# A script for commit 6e4ae45 that uses each of its commands, flags and study keys.
set -euo pipefail
cat >toy.py <<'PYTHON'
import mlls_fem as ml

def build(inputs, rates, scale, seed=0):
    def f(level, y):
        return scale * y[:, 0] * (1 + 4.0**-level)
    return ml.FunctionModel(f, inputs, rates=rates, work=lambda level: 4**level)
PYTHON
cat >model.toml <<'TOML'
[model]
name = "toy.py:build"
scale = 2
seed = 0
rates = {alpha = 3, sigma = 1, beta_s = 2, beta_w = 2, gamma = 2, refinement = 2}
inputs.a = {distribution = "uniform", low = 0, high = 1}
inputs.b = {distribution = "normal", mean = 0, std = 1}
inputs.c = {distribution = "lognormal", mu = 0, sigma = 1}
inputs.d = {distribution = "beta", a = 2, b = 2, low = 0, high = 1}
TOML
cat model.toml - >study.toml <<'TOML'
[fit]
tol = 1e-4
rtol = 1e-5
budget = 1e7
seed = 1
method = "adaptive"
walltime = "00:10:00"
on_failure = "skip"
TOML
cat model.toml - >sweep.toml <<'TOML'
[fit.method]
name = "apriori"
rates = {alpha = 2}
space = "total_degree"
samples = "practical"
sampling = "optimal"
conditioned = false
nested = true
solver = "direct"
[sweep]
scale = [1, 2]
model.seed = [1]
method.levels = [2]
seed = [0]
TOML
cat >others.toml <<'TOML'
[model]
name = "kink"
dim = 2
[fit]
budget = 1e4
[sweep]
method = ["greedy", {name = "single_level", level = 1}, {name = "adaptive", max_terms = 9}]
TOML
cat >server.toml <<TOML
[model]
name = "umbridge"
url = "$SERVER_URL"
model = "forward"
level_key = "mesh"
levels = [8, 16]
inputs = [{distribution = "uniform"}, {distribution = "uniform"}, {distribution = "normal"}]
[fit]
rtol = 1e-3
TOML

mlls-fem --version
python -m mlls_fem run study.toml --out run --walltime 600 --traceback
mlls-fem run sweep.toml
test -f out/sweep/summary.json
mlls-fem run others.toml --dry-run
mlls-fem run server.toml --dry-run
mlls-fem check study.toml --levels 3 --samples 4
mlls-fem report run --out page.html
test -s page.html -a -s run/report.html -a -s run/samples.sqlite
echo "0,25;0;1;0,5" | mlls-fem eval run/result.npz - --decimal comma
echo "0.25,0,1,0.5" >points.csv
mlls-fem eval run points.csv --decimal point --with-inputs
