// The page's figures, as SVG. Each function returns the children of a <figure>.
const SVG = "http://www.w3.org/2000/svg";
const MARGIN = { top: 10, right: 24, bottom: 42 };
const PIXELS_PER_TICK = 90;
const FURTHEST = 1; // band heights beyond the band; a reading further out is drawn at the edge

export function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function extent(values) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  return low < high ? [low, high] : [low - 0.5, high + 0.5];
}

function scale([low, high], from, to, log = false) {
  const warp = log ? Math.log : (value) => value;
  const place = (value) => from + ((warp(Math.min(high, Math.max(low, value))) - warp(low)) / (warp(high) - warp(low))) * (to - from);
  return Object.assign(place, { low, high, log, pixels: Math.abs(to - from) });
}

function ticks({ low, high, log, pixels }, leastStep = 0) {
  if (log && high / low >= 100) {
    const exponents = ticks({ low: Math.log10(low), high: Math.log10(high), pixels }, 1);
    return exponents.map((exponent) => Number(`1e${exponent}`));
  }
  const rough = (high - low) / Math.max(4, pixels / PIXELS_PER_TICK);
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(leastStep, decade * [1, 2, 5, 10].find((each) => each * decade >= rough * 0.8));
  const [first, last] = [Math.ceil(low / step - 1e-9), Math.floor(high / step + 1e-9)];
  return Array.from({ length: last - first + 1 }, (_, index) => Number(((first + index) * step).toPrecision(12)));
}

function horizontalAxis(x, y, name, leastStep = 0) {
  const [from, to] = [x(x.low), x(x.high)];
  return [
    shape("line", { class: "axis", x1: from, x2: to, y1: y, y2: y }),
    ...ticks(x, leastStep).flatMap((value) => [
      shape("line", { class: "axis", x1: x(value), x2: x(value), y1: y, y2: y + 4 }),
      shape("text", { x: x(value), y: y + 18, "text-anchor": "middle" }, value),
    ]),
    shape("text", { x: (from + to) / 2, y: y + 36, "text-anchor": "middle" }, name),
  ];
}

function framed(width, height, parts, name, caption) {
  const picture = shape("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `${name}: ${caption}` }, ...parts);
  return [picture, element("figcaption", element("b", name), `: ${caption}`)];
}

export function marginalFigure({ name, caption, centres, width: barWidth, shares }, width) {
  const height = 150, floor = height - MARGIN.bottom;
  const x = scale(extent([centres[0] - barWidth, centres.at(-1) + barWidth]), MARGIN.right, width - MARGIN.right);
  const y = scale([0, Math.max(...shares)], floor, MARGIN.top);
  const bars = centres.map((centre, index) => {
    const [left, top] = [x(centre - barWidth / 2), y(shares[index])];
    const across = Math.max(1, x(centre + barWidth / 2) - left - 1);
    return shape("rect", { class: "bar", x: left, y: top, width: across, height: floor - top });
  });
  return framed(width, height, [...bars, ...horizontalAxis(x, floor, name)], name, caption);
}

function verticalExtent({ yes_no, low, high, readings }) {
  if (yes_no) return [-0.05, 1.05];
  const [bottom, top] = extent([...low, ...high]);
  const reach = FURTHEST * (top - bottom);
  const near = readings.map(([, value]) => Math.min(top + reach, Math.max(bottom - reach, value)));
  const [from, to] = extent([bottom, top, ...near]);
  return [from - 0.04 * (to - from), to + 0.04 * (to - from)];
}

function bandShapes({ joined, places, low, middle, high }, x, y) {
  const along = (values) => places.map((place, index) => `${x(place)},${y(values[index])}`);
  if (joined) {
    return [
      shape("polygon", { class: "band", points: [...along(high), ...along(low).reverse()].join(" ") }),
      shape("polyline", { class: "middle", points: along(middle).join(" ") }),
    ];
  }
  const half = Math.min(12, (0.4 * x.pixels) / (x.high - x.low));
  return places.flatMap((place, index) => {
    const [left, top, level] = [x(place) - half, y(high[index]), y(middle[index])];
    return [
      shape("rect", { class: "band", x: left, y: top, width: 2 * half, height: y(low[index]) - top }),
      shape("line", { class: "middle", x1: left, x2: left + 2 * half, y1: level, y2: level }),
    ];
  });
}

export function bandFigure(band, width) {
  const height = 250, floor = height - MARGIN.bottom;
  const y = scale(verticalExtent(band), floor, MARGIN.top);
  const left = 20 + 8 * Math.max(...ticks(y).map((value) => String(value).length));
  const positions = [...band.places, ...band.readings.map(([place]) => place)].filter((place) => !band.log || place > 0);
  const room = band.joined ? 0 : 0.6;
  const [first, last] = extent(positions);
  const x = scale([first - room, last + room], left, width - MARGIN.right, band.log);
  const labels = ticks(y).map((value) => shape("text", { x: left - 10, y: y(value) + 4, "text-anchor": "end" }, value));
  const dots = band.readings.map(([place, value, doubtful]) =>
    shape("circle", { class: doubtful ? "doubt" : "reading", cx: x(place), cy: y(value), r: doubtful ? 6 : 4 }),
  );
  const axis = horizontalAxis(x, floor, band.axis, band.joined ? 0 : 1);
  const meaning = band.yes_no ? "the chance of yes (1), with its 90% interval" : "the model expects 90% of readings in the band";
  const rings = band.readings.some(([, , doubtful]) => doubtful) ? "; rings are doubtful rows, at the edge if far off" : "";
  return framed(width, height, [...bandShapes(band, x, y), ...labels, ...dots, ...axis], band.name, meaning + rings + band.remark);
}
