"""The one import rule for which import-linter has no general contract."""

from __future__ import annotations

from grimp import ImportGraph
from importlinter import Contract, ContractCheck, fields, output


class Faces(Contract):
    """A module is imported only from its own folder. Other folders take what that folder's ``__init__`` offers."""

    open_modules = fields.SetField(subfield=fields.StringField())

    def check(self, graph: ImportGraph, verbose: bool) -> ContractCheck:
        """Find the imports that reach into another folder."""

        def is_folder(module: str) -> bool:
            return graph.is_module_squashed(module) or bool(graph.find_children(module))

        def folder(module: str) -> str:
            return module if is_folder(module) else module.rpartition(".")[0]

        intrusions = sorted(
            f"{importer} -> {module}"
            for module in graph.modules - self.open_modules
            if not is_folder(module)
            for importer in graph.find_modules_that_directly_import(module)
            if folder(importer) != folder(module)
        )
        return ContractCheck(kept=not intrusions, metadata={"intrusions": intrusions})

    def render_broken_contract(self, check: ContractCheck) -> None:
        """List them."""
        for intrusion in check.metadata["intrusions"]:
            output.print_error(intrusion)
