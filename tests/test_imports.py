import graphlib
import subprocess
import sys

import grimp


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("pydra_difusion", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # raises on a circle
    assert order.index("pydra_difusion.settings") < order.index("pydra_difusion.api")


def test_the_package_loads_without_numpy_so_that_the_command_can_first_set_its_threads():
    check = "import sys, pydra_difusion.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
