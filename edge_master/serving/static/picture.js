// The box that takes a picture, and shows what the model makes of it.

import { byId, count, element, fill, ms, percent, place, say } from "./dom.js";
import { ask, request } from "./gateway.js";

const ANSWER_SECONDS = 300;
let latest = 0; // an answer to an earlier picture, or from another model, is dropped

// `current` gives the model's name and a word for its figures. `answered` is called after each frame.
export function takePictures(current, answered) {
  const drop = byId("drop");
  const take = (file) => file && current().name && send(file, current()).then(answered);
  byId("file").addEventListener("change", ({ target }) => {
    take(target.files[0]);
    target.value = ""; // or the same file could not be chosen twice
  });
  byId("sample").addEventListener("click", async () => {
    try {
      take(new File([await (await request("static/sample.jpg", ANSWER_SECONDS)).blob()], "sample.jpg"));
    } catch (error) {
      say(byId("failure"), `sample.jpg: ${error.message}`);
    }
  });
  // On the whole page, since a browser opens a file that misses the box in place of the page.
  addEventListener("dragover", (event) => {
    event.preventDefault();
    drop.classList.add("over");
  });
  addEventListener("dragleave", () => drop.classList.remove("over"));
  addEventListener("drop", (event) => {
    event.preventDefault();
    drop.classList.remove("over");
    take(event.dataTransfer.files[0]);
  });
}

export function forgetPicture() {
  latest += 1;
  for (const id of ["boxes", "answers", "verdict"]) fill(byId(id));
  say(byId("failure"), "");
  byId("shown").hidden = true;
  URL.revokeObjectURL(byId("picture").src);
}

async function send(file, { name, note }) {
  forgetPicture();
  const turn = latest;
  const picture = byId("picture");
  picture.src = URL.createObjectURL(file);
  // The gateway reads formats that a browser cannot show.
  const shown = picture.decode().then(
    () => turn === latest && !(byId("shown").hidden = false),
    () => false,
  );
  fill(byId("verdict"), "Running…");
  try {
    const path = `v2/models/${encodeURIComponent(name)}/picture`;
    const answer = await ask(path, ANSWER_SECONDS, { method: "POST", body: file });
    const visible = await shown;
    if (turn !== latest) return;
    const objects = answer.detections ? `${count(answer.detections.length, "object")} in ` : "";
    fill(byId("verdict"), `${objects}${ms(answer.latency_ms)}${note}`);
    const found = answer.top ?? answer.detections;
    fill(byId("answers"), ...(found?.map(score) ?? Object.entries(answer.outputs).map(output)));
    if (visible && answer.detections) fill(byId("boxes"), ...answer.detections.map((each) => box(each, picture)));
  } catch (error) {
    if (turn !== latest) return;
    fill(byId("verdict"));
    say(byId("failure"), `${file.name}: ${error.message}`);
  }
}

function score({ label, score }) {
  const meter = element("span", "meter", place(element("i"), { width: score ?? 0 }));
  const figure = element("span", "number", score === null ? "–" : percent(score));
  return element("li", "", element("span", "label", label), meter, figure);
}

function output([name, sides]) {
  return element("li", "", element("span", "label", name), element("span", "soft", sides.join(" × ")));
}

// Boxes are in pixels of the upright picture, which is how the browser measures it too.
function box({ label, score, box: [x1, y1, x2, y2] }, { naturalWidth: width, naturalHeight: height }) {
  const node = element("span", "box", element("span", "", `${label} ${percent(score)}`));
  return place(node, { left: x1 / width, top: y1 / height, width: (x2 - x1) / width, height: (y2 - y1) / height });
}
