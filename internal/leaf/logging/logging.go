// Package logging builds the program's logger.
package logging

import (
	"os"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// New logs to standard error, in the format "json" or else as text. After a
// hundred equal messages in one second it keeps one in a hundred.
func New(format string, level zapcore.LevelEnabler) *zap.Logger {
	layout := zap.NewProductionEncoderConfig()
	layout.EncodeTime = zapcore.ISO8601TimeEncoder
	layout.EncodeDuration = zapcore.StringDurationEncoder
	encoder := zapcore.NewConsoleEncoder(layout)
	if format == "json" {
		encoder = zapcore.NewJSONEncoder(layout)
	}
	core := zapcore.NewCore(encoder, zapcore.Lock(os.Stderr), level)
	return zap.New(zapcore.NewSamplerWithOptions(core, time.Second, 100, 100))
}
