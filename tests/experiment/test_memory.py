"""The guard that refuses a run which cannot fit. docs/performance.md shows its estimates."""

import pytest
from running import command, simulate

import distkkf
from distkkf.cli import main
from distkkf.experiment import memory
from distkkf.runtime import free_memory

GEANT_FIT = {"network.topology": "sndlib/geant", "model.fit": "auto"}


@pytest.mark.parametrize(
    ("settings", "free_bytes", "remedy"),
    [
        ({"model.eta_path": 0.1, "consensus.payload": "measurements"}, 3e9, "model.eta_path = 0"),
        ({"probing.paths": 3000}, 3e9, 'consensus.payload = "measurements"'),
        (GEANT_FIT | {"slots": 2000}, 4e8, "lower model.training_slots"),
    ],
)
def test_a_run_that_cannot_fit_is_refused_with_the_remedy(
    settings, free_bytes, remedy, monkeypatch
):
    monkeypatch.setattr(memory, "free_on_host_bytes", lambda: free_bytes)
    with pytest.raises(distkkf.InputError, match=remedy):
        simulate(**{"network.topology": "gabriel/200/0"} | settings)


def test_a_fit_alone_is_guarded_too(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(memory, "free_on_host_bytes", lambda: 4e8)
    (tmp_path / "s.toml").write_text("[network]\ntopology = 'sndlib/geant'")
    assert main(["fit", str(tmp_path / "s.toml"), "--out", str(tmp_path / "m.npz")]) == 2
    assert "GB of memory" in capsys.readouterr().err


@pytest.mark.slow
def test_a_limit_on_the_address_space_counts():
    script = f"""
import distkkf, psutil, resource
run, scenario = distkkf.run, distkkf.load_scenario(None, {GEANT_FIT})
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 250_000_000,) * 2)
run(scenario)
"""
    assert "InputError: this needs about" in command(program=["-c", script]).stderr


@pytest.mark.parametrize(
    ("membership", "controller", "names"),
    [
        ("0::/job/step", "", ("memory.max", "memory.current", "inactive_file")),
        (
            "3:cpu:/\n2:memory:/job/step",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_a_limit_on_an_enclosing_cgroup_counts(
    membership, controller, names, tmp_path, monkeypatch
):
    job = tmp_path / controller / "job"
    (job / "step").mkdir(parents=True)
    (job / "step" / names[0]).write_text("max\n")
    (job / names[0]).write_text("9000\n")
    (job / names[1]).write_text("4000\n")
    (job / "memory.stat").write_text(f"anon 3000\n{names[2]} 1000\n")
    (tmp_path / "membership").write_text(membership)
    monkeypatch.setattr(free_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(free_memory, "_MEMBERSHIP", tmp_path / "membership")
    assert free_memory.free_on_host_bytes() == 6000
