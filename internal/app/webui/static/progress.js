// Keeps each progress bar current, and loads the page again when its task has ended.

/** @typedef {{running: boolean, text: string, share: number}} Progress */

/**
 * @param {Element} box holds a progress and an output element
 * @returns {Promise<void>}
 */
async function follow(box) {
  const bar = /** @type {HTMLProgressElement} */ (box.querySelector("progress"));
  const text = /** @type {HTMLOutputElement} */ (box.querySelector("output"));
  try {
    const reply = await fetch(String(box.getAttribute("data-progress")));
    const progress = /** @type {Progress} */ (await reply.json());
    if (!progress.running) {
      location.reload();
      return;
    }
    text.value = progress.text;
    if (progress.share > 0) {
      bar.value = progress.share;
    }
  } catch {
    text.value = "Quire does not answer. Is it still running?";
  }
  setTimeout(follow, 500, box);
}

document.querySelectorAll("[data-progress]").forEach(follow);
