package backupplan

import (
	"context"
	"fmt"
	"io"

	"github.com/quire-backup/quire/internal/app/access"
	"github.com/quire-backup/quire/internal/base/shell"
)

// stream is standard input or a command's output. It ends in an error, and not in io.EOF,
// if the command fails or the run is interrupted.
type stream struct {
	*io.PipeReader
	stop func()
}

func (s stream) Close() error {
	err := s.PipeReader.Close()
	s.stop()
	return err
}

func openStream(ctx context.Context, user access.User, r Request) io.ReadCloser {
	ctx, cancel := context.WithCancel(ctx)
	reader, writer := io.Pipe()
	context.AfterFunc(ctx, func() { writer.CloseWithError(ctx.Err()) })
	if r.StdinCommand == "" {
		go func() {
			_, err := io.CopyBuffer(writer, struct{ io.Reader }{user.Stdin}, make([]byte, 1<<20))
			writer.CloseWithError(err)
		}()
		return stream{reader, cancel}
	}
	command, ended := shell.Command(ctx, r.StdinCommand), make(chan struct{})
	command.Dir, command.Stderr = r.Dir, user.Stderr
	go func() {
		defer close(ended)
		out, err := command.StdoutPipe()
		if err == nil {
			err = command.Start()
		}
		if err == nil {
			context.AfterFunc(ctx, func() { _ = out.Close() })
			_, copyErr := io.Copy(writer, out)
			if err = command.Wait(); err == nil {
				err = copyErr
			}
		}
		if err != nil {
			// The command line may hold a password.
			err = fmt.Errorf("the command for %s failed, so nothing was committed: %w", r.Stdin, err)
		}
		writer.CloseWithError(err)
	}()
	return stream{reader, func() {
		cancel()
		<-ended
	}}
}
