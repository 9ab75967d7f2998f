for (const viewer of document.currentScript.parentElement.querySelectorAll(".viewer")) {
  const input = (name) => viewer.querySelector(`[name=${name}]`);
  viewer.querySelector(".controls").hidden = false;
  viewer.addEventListener("input", () => {
    const shown = input("slab").valueAsNumber;
    viewer.querySelectorAll("figure").forEach((figure, n) => (figure.hidden = n !== shown));
    viewer.style.setProperty("--zoom", input("zoom").value);
    viewer.classList.toggle("with-anatomy", Boolean(input("fused")?.checked));
  });
  // Both pictures are enlarged about the point under the pointer.
  viewer.addEventListener("pointermove", (event) => {
    const box = event.target.closest(".pane")?.getBoundingClientRect();
    if (box) {
      const x = (100 * (event.clientX - box.left)) / box.width;
      const y = (100 * (event.clientY - box.top)) / box.height;
      viewer.style.setProperty("--focus", `${x}% ${y}%`);
    }
  });
}
