from reference import run_python

SOLVE = """
    from numba.core import event
    import sparsylv as sv
    A, E, B = sv.gallery.heat2d(30)
    with event.install_recorder("numba:compile") as compiled:
        sv.solve(sv.Lyapunov(A, sv.LowRank(B), E=E))
        sv.solve(sv.Lyapunov(A[:20, :20].toarray(), E[:20, :20]), method="bartels-stewart")
    print(len(compiled.buffer))
"""


def test_a_second_process_compiles_nothing():
    run_python(SOLVE)
    assert run_python(SOLVE).strip() == "0"


def test_works_with_no_folder_to_write_to():
    code = """
        import tempfile
        def refuse(*arguments, **options):
            raise PermissionError("read-only file system")
        tempfile.TemporaryFile = refuse  # how Numba tries a cache folder; root ignores modes
        import sparsylv as sv
        from sparsylv._kernels.reductions import householder
        print(sv.LowRank([3.0, 4.0]).norm(), type(householder._cache).__name__)
    """
    assert run_python(code).split() == ["25.0", "NullCache"]
