package report

import (
	"fmt"
	"io"
	"path/filepath"
	"regexp"
	"strings"

	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"

	"github.com/ctrm-project/ctrm/compare/internal/results"
)

// WritePlot writes one metric of an experiment to an SVG file. The plot has a
// white ground of its own, since it cannot know the page that will show it.
func WritePlot(path string, e results.Experiment, metric string) error {
	if filepath.Ext(path) != ".svg" {
		return fmt.Errorf("plot %s: plots are SVG, so the name must end in .svg", path)
	}
	var names []string
	for _, c := range chartsOf(e) {
		if c.metric.Name == metric {
			return writeFile(path, func(w io.Writer) error {
				svg, err := c.svg(true)
				if err == nil {
					_, err = io.WriteString(w, svg)
				}
				return err
			})
		}
		names = append(names, c.metric.Name)
	}
	return fmt.Errorf("plot %s: %s/%s measured no %q, only %q", path, e.Suite, e.Name, metric, names)
}

var (
	// The canvas names a font that few readers have. The others have its metrics.
	fontFamily = regexp.MustCompile(`font-family:[^;"]*`)
	// A hundredth of a point is finer than any screen, and halves a long series.
	pathData   = regexp.MustCompile(` d="[^"]*"`)
	longNumber = regexp.MustCompile(`(\.\d\d)\d+([^\de])`)
)

// svg returns the chart as an svg element, whose ink is the colour of the text
// around it unless it stands alone.
func (c chart) svg(alone bool) (string, error) {
	canvas := vgsvg.New(plotWidth, c.height())
	c.draw(draw.New(canvas))
	var out strings.Builder
	if _, err := canvas.WriteTo(&out); err != nil {
		return "", err
	}
	_, svg, _ := strings.Cut(out.String(), "<svg")
	attributes, body, _ := strings.Cut(svg, ">")
	body = fontFamily.ReplaceAllString(body, "font-family:Liberation Sans,Arial,Helvetica,sans-serif")
	body = pathData.ReplaceAllStringFunc(body, func(d string) string { return longNumber.ReplaceAllString(d, "$1$2") })
	if alone {
		body = `<rect width="100%" height="100%" fill="#fff"/>` + body
	} else {
		body = strings.ReplaceAll(body, ":"+inkInSVG, ":currentColor")
	}
	return "<svg" + attributes + ">" + body, nil
}
