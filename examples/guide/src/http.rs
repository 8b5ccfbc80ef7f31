//! The routes, and the status of each error.

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};

use crate::orders::{Basket, Order};
use crate::shop::{PShop, ShopError};

pub fn router(shop: PShop) -> Router {
    Router::new()
        .route("/stock/{item}", get(left).post(restock))
        .route("/orders", post(place))
        .route("/orders/{id}", get(order))
        .with_state(shop)
}

type Reply<T> = Result<Json<T>, Failure>;

async fn left(shop: State<PShop>, Path(item): Path<String>) -> Reply<u32> {
    Ok(Json(shop.left(&item)??))
}

async fn restock(shop: State<PShop>, Path(item): Path<String>, count: Json<u32>) -> Reply<u32> {
    Ok(Json(shop.restock(item, *count)??))
}

async fn place(shop: State<PShop>, Json(basket): Json<Basket>) -> Reply<usize> {
    Ok(Json(shop.place(basket)??))
}

async fn order(shop: State<PShop>, Path(id): Path<usize>) -> Reply<Order> {
    Ok(Json(shop.order(id)??))
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Refused(#[from] ShopError),
    #[error("the store failed")]
    Store(#[from] pronto::Error),
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        use ShopError::*;
        let status = match &self {
            Self::Refused(UnknownItem(_) | UnknownOrder(_)) => StatusCode::NOT_FOUND,
            Self::Refused(OutOfStock(_) | TooMany) => StatusCode::CONFLICT,
            Self::Store(cause) => {
                eprintln!("{self}: {cause}");
                StatusCode::INTERNAL_SERVER_ERROR
            }
        };
        (status, self.to_string()).into_response()
    }
}
