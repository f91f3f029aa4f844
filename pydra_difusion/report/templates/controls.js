// Moving about in a report's viewer. It follows viewer.js, in one module.

const FLICKER_MS = 500;

/** Go to a slice of a volume, or if the page lacks it, say so and go to the nearest that it holds. */
function goTo(volume, slice) {
  [volume, slice] = [clamp(volume, volumes), clamp(slice, slices)];
  const nearest = (offered, to) =>
    offered.reduce((best, each) => (Math.abs(each - to) < Math.abs(best - to) ? each : best));
  place.volume = nearest(upTo(volumes).filter((v) => scan.held[v].includes("1")), volume);
  place.voxel[scan.sliceAxis] = nearest(upTo(slices).filter((s) => holds(place.volume, s)), slice);
  if (holds(volume, slice)) return;
  place.notice = `Slice ${slice} of volume ${volume} is not in this page. This is slice ${
    place.voxel[scan.sliceAxis]
  } of volume ${place.volume}.`;
}

function goToVoxel(volume, voxel) {
  place.voxel = [...voxel];
  goTo(volume, voxel[scan.sliceAxis]);
}

const goToWorst = () => goToVoxel(scan.worst.volume, scan.worst.voxel);

function moveTo(world, index) {
  place.voxel[fileAxis[world]] = turned(world, clamp(index, sizeAlong(world)));
  goToVoxel(place.volume, place.voxel);
}

const next = (offered, from, by) => offered[clamp(offered.indexOf(from) + by, offered.length)];
const stepVolume = (by) => (place.volume = next(volumesOffered(), place.volume, by));

/** Step along a world axis, by so many of the indices in the file. */
function stepIndex(world, by) {
  place.voxel[fileAxis[world]] = next(indicesOffered(world), place.voxel[fileAxis[world]], by);
}

const stepTowards = (world, by) => stepIndex(world, by * scan.orientation[fileAxis[world]][1]);

function flip() {
  byId("wipe").value = byId("wipe").valueAsNumber > 0 ? 0 : 100;
}

let timer;

function setFlicker(on) {
  clearInterval(timer);
  byId("flicker").checked = on;
  if (on) timer = setInterval(redrawing(flip), FLICKER_MS);
}

function redrawing(action) {
  return (event) => {
    place.notice = "";
    action(event);
    draw();
  };
}

/** Call `action` with the pointer's place in an element, from 0 to 1 rightwards and upwards. */
function onPointer(element, action) {
  const follow = redrawing((event) => {
    const box = element.getBoundingClientRect();
    action((event.clientX - box.left) / box.width, (box.bottom - event.clientY) / box.height);
  });
  const isMouse = (event) => event.pointerType === "mouse";
  element.addEventListener("pointerdown", (event) => {
    if (!isMouse(event) || event.button !== 0) return;
    element.setPointerCapture(event.pointerId);
    follow(event);
  });
  element.addEventListener("pointermove", (event) => {
    if (isMouse(event) && element.hasPointerCapture(event.pointerId)) follow(event);
  });
  // A finger counts when it lifts. One that scrolls the page is cancelled instead.
  element.addEventListener("pointerup", (event) => isMouse(event) || follow(event));
}

function arrows(step) {
  return {
    ArrowLeft: () => step(-1, 0),
    ArrowRight: () => step(1, 0),
    ArrowDown: () => step(0, -1),
    ArrowUp: () => step(0, 1),
  };
}

const keysOf = new Map(); // for each picture and map
const sliceWorld = scan.orientation[scan.sliceAxis][0];
const LETTERS = { ",": () => stepVolume(-1), ".": () => stepVolume(1), f: flip, w: goToWorst };

/** The keys that scroll are the page's, unless a picture or map has the focus and is in sight. */
function keysAt(target) {
  const box = target.getBoundingClientRect();
  return box.bottom > 0 && box.top < innerHeight ? keysOf.get(target) : undefined;
}

document.addEventListener("keydown", (event) => {
  const { key, target } = event;
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (target.matches("select")) return; // where a letter picks an arm
  if (key === "Escape") target.blur();
  const action = LETTERS[key.toLowerCase()] ?? keysAt(target)?.[key];
  if (!action) return;
  event.preventDefault();
  redrawing(action)();
});

for (const plane of planes) {
  const [across, up] = axesOf(plane);
  const through = Number(plane.dataset.axis);
  const [width, height] = [sizeAlong(across), sizeAlong(up)];
  Object.assign(plane.querySelector("canvas"), { width, height });
  onPointer(plane, (x, y) => {
    moveTo(across, Math.floor(x * width));
    moveTo(up, Math.floor(y * height));
    plane.focus({ preventScroll: true });
  });
  keysOf.set(plane, {
    ...arrows((x, y) => {
      stepTowards(across, x);
      stepTowards(up, y);
    }),
    PageUp: () => stepTowards(through, 1),
    PageDown: () => stepTowards(through, -1),
  });
}

function showViewer() {
  root.scrollIntoView();
  planes[sliceWorld].focus({ preventScroll: true });
}

for (const map of document.querySelectorAll(".map")) {
  Object.assign(map, { tabIndex: 0, role: "application" });
  onPointer(map, (x, y) => goTo(Math.floor(x * volumes), Math.floor(y * slices)));
  keysOf.set(
    map,
    arrows((x, y) => {
      stepVolume(x);
      stepIndex(sliceWorld, y);
    }),
  );
  if (!root.contains(map)) map.addEventListener("click", showViewer);
}
for (const bars of root.querySelectorAll(".bars")) {
  onPointer(bars, (x) => goTo(Math.floor(x * volumes), place.voxel[scan.sliceAxis]));
}
for (const link of document.querySelectorAll("a[data-place]")) {
  const [volume, ...voxel] = link.dataset.place.split(",").map(Number);
  const follow = (event) => {
    event.preventDefault();
    goToVoxel(volume, voxel);
    showViewer();
  };
  link.addEventListener("click", redrawing(follow));
}

const onInput = (input, action) => input.addEventListener("input", redrawing(action));

sliders.forEach((slider, world) => {
  onInput(slider, () => (place.voxel[fileAxis[world]] = indicesOffered(world)[slider.value]));
});
onInput(byId("volume"), ({ target }) => (place.volume = volumesOffered()[target.value]));
onInput(byId("wipe"), () => setFlicker(false));
onInput(byId("flicker"), ({ target }) => setFlicker(target.checked));
for (const id of ["left", "right", "brightness"]) byId(id).addEventListener("input", draw);
byId("to-worst").addEventListener("click", redrawing(goToWorst));

goToVoxel(scan.start.volume, scan.start.voxel);
await draw();
