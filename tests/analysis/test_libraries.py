from support.launch import launch


def test_errors_and_figures_need_neither_scipy_odr_nor_the_named_backend(tmp_path):
    code = """if True:
        import os, sys
        sys.modules["scipy.odr"] = None
        import hpcsubset
        hpcsubset.run(lattice="2x2", mu=0.3, steps=20, seed=1)
        (point,) = hpcsubset.analyze("run.h5", plot="figures", pyerrors="all.json")
        assert point.observables["density"].error > 0
        assert sys.modules.get("scipy.odr") is None
        print(os.environ["MPLBACKEND"])
    """
    done = launch(code=code, cwd=tmp_path, env={"MPLBACKEND": "no such backend"})
    assert (done.stdout, done.stderr) == ("no such backend\n", "")
    assert len(list(tmp_path.glob("figures/*.png"))) == 3


def test_a_backend_that_exists_stays_the_choice_of_the_user():
    code = """if True:
        from hpcsubset.analysis.libraries import load_with_matplotlib
        print(load_with_matplotlib("matplotlib").get_backend())
    """
    assert launch(code=code, env={"MPLBACKEND": "svg"}).stdout == "svg\n"
