//! Serves HTTP/1.1, and HTTP/2 by prior knowledge, with hyper. Try `curl localhost:8080/echo -d hi`.

use std::{convert::Infallible, io, time::Duration};

use ae_net::Net;
use ae_stream::Acceptor;
use ae_task::{LocalHandle, Tasks};
use clap::Parser;
use http_body_util::{Either, Full};
use hyper::body::{Bytes, Incoming};
use hyper::{Method, Request, Response, StatusCode, service::service_fn};
use hyper_util::{rt::TokioIo, server::conn::auto::Builder};

#[derive(Parser)]
struct Options {
    #[arg(long, default_value_t = 8080)]
    port: u16,
}

/// HTTP/2 spawns a future for each request.
#[derive(Clone)]
struct Executor(LocalHandle<(), ae_auto::Backend>);

impl<F: Future<Output = ()> + 'static> hyper::rt::Executor<F> for Executor {
    fn execute(&self, future: F) {
        _ = self.0.spawn(future);
    }
}

type Reply = Response<Either<Full<Bytes>, Incoming>>;

async fn answer(request: Request<Incoming>) -> Result<Reply, Infallible> {
    let (status, body) = match (request.method(), request.uri().path()) {
        (&Method::GET, "/") => (StatusCode::OK, Either::Left("hello".into())),
        (&Method::POST, "/echo") => (StatusCode::OK, Either::Right(request.into_body())),
        _ => (StatusCode::NOT_FOUND, Either::Left(Full::default())),
    };
    Ok(Response::builder().status(status).body(body).expect("the status is valid"))
}

fn main() -> io::Result<()> {
    let (Options { port }, mut el) = (Options::parse(), ae_auto::EventLoop::<()>::new()?);
    let (handle, service) =
        (el.local_handle()?, el.service().idle_timeout(Duration::from_secs(60)));
    let mut acceptor = Acceptor::listen(&mut el, ([127, 0, 0, 1], port), service)?;
    println!("listening on {}", el.listener_address(acceptor.listener())?);
    let mut http = Builder::new(Executor(handle.clone()));
    http.http1().half_close(true);
    let server = async move {
        while let Ok(stream) = acceptor.accept().await {
            let serving = http.serve_connection(TokioIo::new(stream), service_fn(answer));
            let serving = serving.into_owned();
            _ = handle.spawn(async { _ = serving.await });
        }
    };
    el.spawn(server, |el, _, _| el.stop())?;
    Ok(el.run(&mut ())?)
}
