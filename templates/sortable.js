for (const table of document.querySelectorAll("table.sortable")) {
  [...table.tHead.rows[0].cells].forEach((cell, column) => {
    const button = document.createElement("button");
    button.append(...cell.childNodes);
    cell.append(button);
    button.addEventListener("click", () => {
      const way = cell.ariaSort === "ascending" ? -1 : 1;
      for (const other of cell.parentElement.cells) other.removeAttribute("aria-sort");
      cell.ariaSort = way > 0 ? "ascending" : "descending";
      const rows = [...table.tBodies[0].rows].map((row) => [row.cells[column].textContent.trim(), row]);
      const isMissing = (text) => text === "n/a" || text === "";
      rows.sort(([a], [b]) => isMissing(a) - isMissing(b) || way * (isNaN(a - b) ? a.localeCompare(b) : a - b));
      table.tBodies[0].append(...rows.map(([, row]) => row));
    });
  });
}
