package consensus

import (
	"fmt"
	"io"

	"github.com/hashicorp/go-hclog"
	"go.uber.org/zap"
)

// raftLogger sends Raft's log to zap, all of it at debug level. Raft calls
// every missed heartbeat an error; what matters to an operator, this package
// logs once in its own words.
func raftLogger(logger *zap.Logger) hclog.Logger {
	l := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off})
	if logger.Core().Enabled(zap.DebugLevel) {
		l.RegisterSink(&raftSink{logger.Named("raft")})
	}
	return l
}

type raftSink struct{ logger *zap.Logger }

func (s *raftSink) Accept(_ string, level hclog.Level, message string, args ...any) {
	fields := []zap.Field{zap.Stringer("raft_level", level)}
	for i := 0; i+1 < len(args); i += 2 {
		fields = append(fields, zap.String(fmt.Sprint(args[i]), fmt.Sprint(args[i+1])))
	}
	s.logger.Debug(message, fields...)
}
