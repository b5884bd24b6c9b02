"""A recipe over a folder."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from magicgui.types import FileDialogMode
from magicgui.widgets import FileEdit
from qtpy.QtWidgets import QCheckBox, QComboBox, QLineEdit

from clearstack.model.errors import InputError
from clearstack.pipeline.batch import SUMMARY, BatchItem, run_batch
from clearstack.pipeline.recipe import Recipe
from clearstack.plugin.docks.base import Dock
from clearstack.plugin.panels.status import Status
from clearstack.plugin.running.worker import Ticket, Worker
from clearstack.plugin.widgets.controls import button, fill, table
from clearstack.plugin.widgets.layout import labelled, row, shrinkable


class BatchDock(Dock):
    def build(self) -> None:
        self.worker = Worker(self)
        self.status, self.table = Status(self.worker), table("File", "Outcome", "Details")
        self.source = FileEdit(
            mode=FileDialogMode.EXISTING_DIRECTORY,
            nullable=True,
            tooltip="Every image directly in this folder is restored.",
        )
        self.target = FileEdit(
            mode=FileDialogMode.EXISTING_DIRECTORY,
            nullable=True,
            tooltip="Results and a summary go here. Running again resumes.",
        )
        self.recipe = FileEdit(nullable=True, tooltip="A saved recipe, or a result that holds one.")
        self.recipe.line_edit.native.setPlaceholderText("the Deconvolve dock's settings")
        for picker in (self.source, self.target, self.recipe):
            picker.choose_btn.text = "…"
        self.format, self.memory, self.scheduler = QComboBox(), QLineEdit(), QLineEdit()
        self.format.addItems([".ome.tif", ".tif", ".ome.zarr"])
        self.format.setToolTip("OME-TIFF, ImageJ TIFF or OME-Zarr.")
        self.memory.setPlaceholderText("70% of what is free")
        self.memory.setToolTip("Past this much, such as 2GB, a file is restored in tiles, from disk to disk.")
        self.scheduler.setPlaceholderText("this computer")
        self.scheduler.setToolTip("The address of a dask.distributed scheduler.")
        self.fixed, self.overwrite = (QCheckBox("Use the recipe's chosen values"), QCheckBox("Overwrite results"))
        self.fixed.setToolTip(
            "Treat all files alike with the values that the recipe's run chose, without tuning again."
        )
        self.overwrite.setToolTip("Restore files again that already have a result.")
        self.run_button = button("Run batch", "Restore the folder.", self.status.guarded(self._run))
        self.worker.busy_changed.connect(self.run_button.setDisabled)
        rows = {
            "Images": self.source,
            "Results": self.target,
            "Recipe": self.recipe,
            "Format": self.format,
            "Memory": self.memory,
            "Cluster": self.scheduler,
        }
        form = labelled({label: shrinkable(part) for label, part in rows.items()})
        buttons = row(self.run_button, button("Stop", "Stop now. Finished files are kept.", self.worker.stop))
        self.lay_out(form, self.fixed, self.overwrite, buttons, self.table, self.status, stretch=(4,))
        self.setMinimumWidth(330)

    def _recipe(self) -> Recipe:
        if self.recipe.value:
            recipe = Recipe.load(Path(str(self.recipe.value)))
        elif self.session.current_recipe:
            recipe = self.session.current_recipe()
        else:
            raise InputError("There is no recipe. Choose a saved one, or set up the Deconvolve dock.")
        return recipe.fixed() if self.fixed.isChecked() else recipe

    def _run(self) -> None:
        if not (self.source.value and self.target.value):
            raise InputError("Choose the folder of images and the folder for the results.")
        source, target, recipe = str(self.source.value), str(self.target.value), self._recipe()
        options: dict[str, Any] = {
            "suffix": self.format.currentText(),
            "overwrite": self.overwrite.isChecked(),
            "memory": self.memory.text().strip() or None,
            "scheduler": self.scheduler.text().strip() or None,
        }
        progress, listing = self.status.progress, self._list

        def task(ticket: Ticket) -> list[BatchItem]:
            return run_batch(
                [source],
                target,
                recipe,
                cancel=ticket.cancel,
                on_items=lambda items: ticket.post(listing, items),
                on_update=lambda update: ticket.post(progress, replace(update, image=None, psf=None)),
                **options,
            )

        self.status.say("")
        self.worker.start(task, self._finished)

    def _list(self, items: list[BatchItem]) -> None:
        fill(
            self.table,
            [
                [
                    Path(item.input).name + f" ({item.scene})" * bool(item.scene),
                    item.status,
                    item.message or item.settings,
                ]
                for item in items
            ],
        )

    def _finished(self, items: list[BatchItem]) -> None:
        counts = {
            status: sum(item.status == status for item in items) for status in ("done", "skipped", "failed", "pending")
        }
        self.status.say(
            ", ".join(f"{count} {status}" for status, count in counts.items() if count) + f". Details are in {SUMMARY}."
        )
