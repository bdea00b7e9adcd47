package trace

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
)

const shape = `a trace is {"startContent": "…", "endContent": "…", "txns": [{"patches": [[position, deleted, "inserted"], …]}, …]}`

type splice struct {
	position, deleted int
	inserted          string
}

// file is a trace of the right shape, whose splices may still be out of range.
type file struct {
	start, end string
	txns       [][]splice
}

// parser reads one transaction at a time, so that it knows where it stopped.
type parser struct {
	text []byte
	dec  *json.Decoder
	// current is the index of the transaction being read, or -1.
	current int
}

func newParser(text []byte) *parser {
	return &parser{text: text, dec: json.NewDecoder(bytes.NewReader(text)), current: -1}
}

// inTransaction gives both numbers, because people count from 1 and jq from 0.
func inTransaction(index int, err error) error {
	return fmt.Errorf("transaction %d (txns[%d]): %w", index+1, index, err)
}

// locate adds the transaction at which the parser stopped, if any, to err.
func (p *parser) locate(err error) error {
	if p.current < 0 {
		return err
	}
	return inTransaction(p.current, err)
}

func (p *parser) file() (*file, error) {
	if len(bytes.TrimSpace(p.text)) == 0 {
		return nil, errors.New("the file is empty; " + shape)
	}
	if err := p.open('{', "the file does not hold a JSON object"); err != nil {
		return nil, err
	}
	f := &file{}
	seen := map[string]bool{}
	for p.dec.More() {
		token, err := p.dec.Token()
		if err != nil {
			return nil, p.syntax(err)
		}
		key, _ := token.(string) // the decoder admits nothing else here
		switch key {
		case "startContent":
			f.start, err = p.content(key)
		case "endContent":
			f.end, err = p.content(key)
		case "txns":
			f.txns, err = p.transactions()
		default:
			if _, err := p.value(); err != nil {
				return nil, err
			}
			continue
		}
		if err != nil {
			return nil, err
		}
		if seen[key] {
			return nil, fmt.Errorf("the trace has %q twice; keep one", key)
		}
		seen[key] = true
	}
	if _, err := p.dec.Token(); err != nil {
		return nil, p.syntax(err)
	}
	if _, err := p.dec.Token(); !errors.Is(err, io.EOF) {
		return nil, errors.New("something follows the trace's closing brace; a file holds one trace and nothing else")
	}
	for _, key := range []string{"txns", "endContent"} {
		if !seen[key] {
			return nil, fmt.Errorf("the trace has no %q; %s", key, shape)
		}
	}
	return f, nil
}

func (p *parser) open(want json.Delim, otherwise string) error {
	token, err := p.dec.Token()
	if err != nil {
		return p.syntax(err)
	}
	if token != want {
		return errors.New(otherwise + "; " + shape)
	}
	return nil
}

func (p *parser) value() (json.RawMessage, error) {
	var raw json.RawMessage
	if err := p.dec.Decode(&raw); err != nil {
		return nil, p.syntax(err)
	}
	return raw, nil
}

// syntax describes a failure of the decoder.
func (p *parser) syntax(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the file ends before the trace does, so it is truncated; copy it again")
	}
	// A decoder's offsets leave out what it read as tokens; Unmarshal's do not.
	if bad, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(p.text, new(json.RawMessage))); ok {
		line, column := lineAndColumn(string(p.text[:max(bad.Offset-1, 0)]))
		return fmt.Errorf("line %d, column %d is not valid JSON: %w", line, column, bad)
	}
	return fmt.Errorf("the file is not valid JSON: %w", err)
}

func (p *parser) content(key string) (string, error) {
	raw, err := p.value()
	if err != nil {
		return "", err
	}
	return parseString(strconv.Quote(key), raw)
}

func (p *parser) transactions() ([][]splice, error) {
	if err := p.open('[', `"txns" is not an array`); err != nil {
		return nil, err
	}
	var txns [][]splice
	for p.current = 0; p.dec.More(); p.current++ {
		raw, err := p.value()
		if err != nil {
			return nil, err
		}
		splices, err := parseTransaction(raw)
		if err != nil {
			return nil, err
		}
		txns = append(txns, splices)
	}
	if _, err := p.dec.Token(); err != nil {
		return nil, p.syntax(err)
	}
	p.current = -1
	return txns, nil
}

func parseTransaction(raw json.RawMessage) ([]splice, error) {
	var fields map[string]json.RawMessage
	var rows []json.RawMessage
	if json.Unmarshal(raw, &fields) != nil || json.Unmarshal(fields["patches"], &rows) != nil || rows == nil {
		return nil, fmt.Errorf(`found %s; a transaction is an object with an array "patches"`, excerpt(raw))
	}
	splices := make([]splice, len(rows))
	for i, row := range rows {
		var err error
		if splices[i], err = parseSplice(row); err != nil {
			return nil, fmt.Errorf("splice %d: %w", i+1, err)
		}
	}
	return splices, nil
}

func parseSplice(raw json.RawMessage) (s splice, err error) {
	var parts []json.RawMessage
	if json.Unmarshal(raw, &parts) != nil || len(parts) != 3 {
		return s, fmt.Errorf(`found %s; a splice is [position, deleted, "inserted"]`, excerpt(raw))
	}
	if s.position, err = parseCount("the position", parts[0]); err != nil {
		return s, err
	}
	if s.deleted, err = parseCount("the number deleted", parts[1]); err != nil {
		return s, err
	}
	s.inserted, err = parseString("the inserted text", parts[2])
	return s, err
}

// parseCount accepts 3.0 as well as 3, as tools that hold all numbers as
// floating point write it.
func parseCount(what string, raw json.RawMessage) (int, error) {
	n, err := strconv.ParseFloat(string(raw), 64)
	if err != nil || n < 0 || n > math.MaxInt32 || n != math.Trunc(n) {
		return 0, fmt.Errorf("%s is %s; give a whole number from 0 to the length of the text", what, excerpt(raw))
	}
	return int(n), nil
}

func parseString(what string, raw json.RawMessage) (string, error) {
	var s string
	if raw[0] != '"' || json.Unmarshal(raw, &s) != nil {
		return "", fmt.Errorf("%s is %s; give a string", what, excerpt(raw))
	}
	if half := loneSurrogate(raw); half != nil {
		return "", fmt.Errorf("%s holds %s, a lone surrogate; record whole characters, and count positions in code points", what, half)
	}
	return s, nil
}

// loneSurrogate returns the first escape in a valid JSON string that is half
// of a pair, which encoding/json would replace with U+FFFD in silence.
func loneSurrogate(raw []byte) []byte {
	const width = len(`\u0000`)
	unit := func(at int) rune {
		if !bytes.HasPrefix(raw[at:], []byte(`\u`)) {
			return 0
		}
		n, _ := strconv.ParseUint(string(raw[at+2:at+width]), 16, 16) // the string is valid
		return rune(n)
	}
	for i := 0; i < len(raw); i++ {
		switch {
		case raw[i] != '\\':
		case !utf16.IsSurrogate(unit(i)):
			i++ // the escaped character may itself be a backslash
		case utf16.DecodeRune(unit(i), unit(i+width)) == utf8.RuneError:
			return raw[i : i+width]
		default:
			i += 2*width - 1
		}
	}
	return nil
}

// excerpt returns the start of a JSON value, on one line.
func excerpt(raw json.RawMessage) string {
	const most = 60
	var compact bytes.Buffer
	_ = json.Compact(&compact, raw) // the decoder has checked it
	if utf8.RuneCount(compact.Bytes()) > most {
		return fmt.Sprintf("%.*s…", most, compact.Bytes())
	}
	return compact.String()
}
