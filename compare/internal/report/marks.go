package report

import (
	"image/color"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"github.com/ctrm-project/ctrm/compare/internal/results"
)

// palette is of middle tones, which show on a light page and on a dark one.
// Shapes differ too, for readers who cannot tell the colours apart, and are
// mostly hollow, so that equal values do not hide each other.
var palette = []struct {
	color color.NRGBA
	shape draw.GlyphDrawer
}{
	{color.NRGBA{0x2b, 0x83, 0xdb, 0xff}, draw.CircleGlyph{}},
	{color.NRGBA{0xe0, 0x6c, 0x1b, 0xff}, draw.SquareGlyph{}},
	{color.NRGBA{0x16, 0xa0, 0x7a, 0xff}, draw.TriangleGlyph{}},
	{color.NRGBA{0xc8, 0x5c, 0xb0, 0xff}, draw.CrossGlyph{}},
	{color.NRGBA{0xb0, 0x94, 0x10, 0xff}, draw.PlusGlyph{}},
	{color.NRGBA{0x85, 0x8c, 0x96, 0xff}, draw.RingGlyph{}},
	{color.NRGBA{0xe0, 0x45, 0x55, 0xff}, draw.PyramidGlyph{}},
	{color.NRGBA{0x8b, 0x6f, 0xe8, 0xff}, draw.BoxGlyph{}},
}

// regulars keep their place in the palette in every plot.
var regulars = []string{"ctrm", "adaptive", "brk", "ums", "uct-paper"}

// look is how a series is drawn.
type look struct {
	line  draw.LineStyle
	glyph draw.GlyphStyle
	shade color.NRGBA
}

// looks gives each protocol a colour and a shape. Where modes meet in one
// chart, the simulated lines are dashed.
func (c chart) looks() []look {
	places := make([]string, len(regulars))
	for _, s := range c.series {
		if i := slices.Index(regulars, s.protocol); i >= 0 {
			places[i] = s.protocol
		}
	}
	anyLive := slices.ContainsFunc(c.series, func(s series) bool { return s.mode == results.Live })
	var looks []look
	for _, s := range c.series {
		if !slices.Contains(places, s.protocol) {
			// The first place stays CTRM's even in its absence.
			if free := slices.Index(places[1:], ""); free >= 0 {
				places[1+free] = s.protocol
			} else {
				places = append(places, s.protocol)
			}
		}
		entry := palette[slices.Index(places, s.protocol)%len(palette)]
		l := look{
			line:  draw.LineStyle{Color: entry.color, Width: 1.5},
			glyph: draw.GlyphStyle{Color: entry.color, Radius: 3.2, Shape: entry.shape},
			shade: entry.color,
		}
		l.shade.A = 0x48
		if anyLive && s.mode != results.Live {
			l.line.Dashes = []vg.Length{4, 3}
		}
		looks = append(looks, l)
	}
	return looks
}

// dense reports whether the chart has too many points to mark each.
func (c chart) dense() bool { return len(c.xs) > 24 && !c.experiment.Discrete }

// lines draws each series as its mean, over the range of its runs.
type lines struct{ chart }

func (l lines) Plot(canvas draw.Canvas, p *plot.Plot) {
	toX, toY := p.Transforms(&canvas)
	for i, look := range l.looks() {
		var shift vg.Length
		if l.experiment.Discrete {
			shift = 7 * (vg.Length(i) - vg.Length(len(l.series)-1)/2)
		}
		var means, lows, highs []vg.Point
		for _, pt := range l.series[i].points {
			x := toX(pt.x) + shift
			means = append(means, vg.Point{X: x, Y: toY(pt.mean)})
			lows = append(lows, vg.Point{X: x, Y: toY(pt.low)})
			highs = append(highs, vg.Point{X: x, Y: toY(pt.high)})
		}
		if !l.experiment.Discrete && len(means) > 1 {
			if !slices.Equal(lows, highs) {
				band := slices.Clone(lows)
				slices.Reverse(band)
				canvas.FillPolygon(look.shade, append(band, highs...))
			}
			canvas.StrokeLines(look.line, means)
		} else {
			for j := range means {
				canvas.StrokeLines(draw.LineStyle{Color: look.line.Color, Width: 1}, []vg.Point{lows[j], highs[j]})
			}
		}
		if !l.dense() || len(means) == 1 {
			for _, at := range means {
				drawGlyph(canvas, look.glyph, at)
			}
		}
	}
}

// drawGlyph exists because gonum strokes hollow shapes too thinly to be seen.
func drawGlyph(canvas draw.Canvas, style draw.GlyphStyle, at vg.Point) {
	canvas.Push()
	defer canvas.Pop()
	const thicken = 2.5
	canvas.Translate(at)
	canvas.Scale(thicken, thicken)
	style.Radius /= thicken
	canvas.DrawGlyphNoClip(style, vg.Point{})
}

// bars draws each series as a horizontal bar under its label and value, with
// the range of its runs as a whisker.
type bars struct{ chart }

func (b bars) Plot(canvas draw.Canvas, p *plot.Plot) {
	toX, toY := p.Transforms(&canvas)
	for i, look := range b.looks() {
		s := b.series[i]
		pt, top := s.points[0], toY(float64(len(b.series)-i))
		canvas.FillText(textStyle(), vg.Point{X: canvas.Min.X, Y: top - 6}, s.label()+": "+short(pt.mean))
		y, zero, end := top-21, toX(0), toX(pt.mean)
		canvas.FillPolygon(look.line.Color, []vg.Point{{X: zero, Y: y - 6}, {X: end, Y: y - 6}, {X: end, Y: y + 6}, {X: zero, Y: y + 6}})
		if pt.low < pt.high {
			whisker, low, high := draw.LineStyle{Color: ink, Width: 1}, toX(pt.low), toX(pt.high)
			canvas.StrokeLine2(whisker, low, y, high, y)
			canvas.StrokeLine2(whisker, low, y-3, low, y+3)
			canvas.StrokeLine2(whisker, high, y-3, high, y+3)
		}
	}
}

// legendSample is the width of the piece of line before a label, with its gap.
const legendSample vg.Length = 30

func (c chart) legendShape() (columns, rows int) {
	var widest vg.Length
	for _, s := range c.series {
		widest = max(widest, textStyle().Width(s.label()))
	}
	columns = max(1, int((plotWidth-3*margin)/(legendSample+widest+margin)))
	return columns, (len(c.series) + columns - 1) / columns
}

// drawLegend puts the legend under the plot, where it hides no data.
func (c chart) drawLegend(canvas draw.Canvas) {
	columns, rows := c.legendShape()
	for i, look := range c.looks() {
		x := canvas.Min.X + canvas.Size().X*vg.Length(i%columns)/vg.Length(columns)
		y := canvas.Min.Y + legendRow*(vg.Length(rows-i/columns)-0.5)
		if !c.experiment.Discrete {
			canvas.StrokeLine2(look.line, x, y, x+legendSample-margin, y)
		}
		if !c.dense() {
			drawGlyph(canvas, look.glyph, vg.Point{X: x + (legendSample-margin)/2, Y: y})
		}
		canvas.FillText(textStyle(), vg.Point{X: x + legendSample, Y: y}, c.series[i].label())
	}
}
